use std::io::Write;

use super::Verdict::*;
use super::*;

fn headers(lines: &[&str]) -> HeaderMap {
    let pairs = lines.iter().map(|line| line.split_once(": ").unwrap());
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn meaning_for(target: &str, sent: &str, status: u16, lines: &[&str], body: &[u8]) -> Meaning {
    let request = QueuedRequest::post(target, sent.as_bytes().to_vec().into());
    let answer = Answer {
        status: status.try_into().unwrap(),
        headers: &headers(lines),
        trailers: None,
        body,
        is_whole: true,
    };
    answer.meaning(&request, Rules::default(), "2027-01-31T14:30:00Z".parse().unwrap())
}

fn verdict(status: u16, lines: &[&str], body: impl AsRef<[u8]>) -> Verdict {
    meaning_for("/v1/metrics", "{}", status, lines, body.as_ref()).verdict
}

#[test]
fn statuses_fall_into_their_kinds() {
    let kinds: [(Verdict, &[u16]); 7] = [
        (Delivered, &[200, 201, 202, 204, 207]),
        (Ambiguous, &[301, 302, 307, 401, 403, 404, 405, 407, 410, 451, 463]),
        (Refused, &[400, 409, 413, 415, 422]),
        (Outage, &[502, 503, 504, 511, 520, 522, 530]),
        (Deferred, &[402, 408, 501, 507]),
        (Throttled, &[429]),
        (ServerError, &[500]),
    ];
    for (kind, statuses) in kinds {
        for status in statuses {
            assert_eq!(verdict(*status, &[], ""), kind, "{status}");
        }
    }
    assert_eq!(verdict(500, &["Proxy-Status: edge; error=connection_refused"], ""), Outage);
}

#[test]
fn an_ordinary_success_is_delivered_however_it_is_labelled() {
    for body in [
        "",
        "OK",
        "<p>Thanks</p>",
        "<?xml version='1.0'?><header>ok</header>",
        "[1, 2]",
        "{broken",
        r#"{"errors":false,"items":[{"index":{"status":201}}]}"#,
        r#"{"errors":[],"error":null,"failed":0,"rejected":{},"success":true,"status":"ok"}"#,
        r#"{"error":"","errorCode":"0","errors":[null],"result":"created"}"#,
        r#"{"error":{"code":0,"message":""}}"#,
        r#"{"partialSuccess":{"rejectedDataPoints":"0","errorMessage":"a mere warning"}}"#,
        r#"{"text":"Success","code":0}"#,
        r#"{"message":"<html>","machine":{"errors":3}}"#,
    ] {
        assert_eq!(verdict(200, &["Content-Type: text/html"], body), Delivered, "{body}");
    }
}

#[test]
fn rejects_are_found_in_the_forms_that_ingest_apis_use() {
    for body in [
        r#"{"accepted_count":0,"rejected_count":1}"#,
        r#"{"took":3,"errors":true,"items":[{"index":{"sta"#,
        r#"{"errors":[{"index":0,"error":"no su"#,
        r#"{"partialSuccess":{"rejectedDataPoints":"2"}}"#,
        r#"{"FailedRecordCount":1}"#,
        r#"{"insertErrors":[{"index":0,"errors":[{"reason":"invalid"}]}]}"#,
        r#"[{"status":202},{"status":400,"error":"too large"}]"#,
        r#"{"results":[{"statement_id":0,"error":"no such database"}]}"#,
        r#"{"data":{"rejected":[0]}}"#,
        "\u{feff}{\"success\":false}",
        r#"{"status":"ERROR"}"#,
    ] {
        assert_eq!(verdict(200, &[], body), Rejects, "{body}");
    }
}

#[test]
fn an_echo_of_the_reading_is_no_reject() {
    let sent = r#"{"readings":[{"status":"error","errors":3}]}"#;
    let verdict = |body: &str| meaning_for("/", sent, 201, &[], body.as_bytes()).verdict;
    assert_eq!(verdict(r#"{"data":[{"id":7,"status":"error","errors":3}]}"#), Delivered);
    assert_eq!(verdict(r#"{"errors":true}"#), Rejects);
}

#[test]
fn a_whole_page_proves_nothing_however_it_is_labelled_or_packed() {
    for body in
        ["<html><body>Hello", "\n<!-- edge --> <!DOCTYPE HTML>", "<?xml version='1.0'?>\n<html lang=en>"]
    {
        assert_eq!(verdict(200, &["Content-Type: text/plain"], body), Page, "{body}");
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed.write_all(body.as_bytes()).unwrap();
        assert_eq!(verdict(200, &["Content-Encoding: gzip"], packed.finish().unwrap()), Page);
    }
}

#[test]
fn a_207_that_cannot_be_read_is_not_delivered() {
    assert_eq!(verdict(207, &[], r#"{"accepted_count": 1, "#), Unreadable);
    assert_eq!(verdict(207, &["Content-Encoding: br"], "?"), Unreadable);
}

#[test]
fn grpc_goes_by_its_own_status() {
    let kinds: [(Verdict, &[u8]); 5] = [
        (Delivered, &[0]),
        (Outage, &[4, 14]),
        (Deferred, &[1, 10, 11, 15]),
        (Ambiguous, &[7, 12, 16]),
        (Refused, &[2, 3, 5, 6, 8, 9, 13, 99]),
    ];
    for (kind, codes) in kinds {
        for code in codes {
            assert_eq!(verdict(200, &[&format!("grpc-status: {code}")], ""), kind, "{code}");
        }
    }
    // A google.rpc.Status with a RetryInfo of 7 s.
    let details = b"\x08\x08\x1a\x30\x0a\x28type.googleapis.com/google.rpc.RetryInfo\x12\x04\x0a\x02\x08\x07";
    let details = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, details);
    let throttled =
        meaning_for("/", "", 200, &["grpc-status: 8", &format!("grpc-status-details-bin: {details}")], b"");
    assert_eq!((throttled.verdict, throttled.retry_after), (Throttled, Some(Duration::from_secs(7))));
}

#[test]
fn only_otlp_reports_rejects_in_protobuf() {
    let two_rejected = b"\x0a\x02\x08\x02";
    let framed = [b"\0\0\0\0\x04", &two_rejected[..]].concat();
    assert_eq!(verdict(200, &["Content-Type: application/x-protobuf"], two_rejected), Rejects);
    assert_eq!(verdict(200, &["Content-Type: application/x-protobuf"], b"\x0a\x00"), Delivered);
    for (target, kind) in [
        ("/opentelemetry.proto.collector.trace.v1.TraceService/Export", Rejects),
        ("/plant.Ingest/Put", Delivered),
    ] {
        assert_eq!(meaning_for(target, "", 200, &["grpc-status: 0"], &framed).verdict, kind);
    }
}

#[test]
fn retry_after_is_seconds_or_a_date_and_is_capped() {
    for (lines, seconds) in [
        (&["Retry-After: 7"][..], Some(7)),
        (&["Retry-After: Sun, 31 Jan 2027 14:31:00 GMT"], Some(60)),
        (&["Retry-After: Mon, 01 Jan 2035 00:00:09 GMT", "Date: Mon, 01 Jan 2035 00:00:00 GMT"], Some(9)),
        (&["Retry-After: 999999"], Some(3600)),
        (&["Retry-After: -1"], None),
        (&["Retry-After: soon"], None),
    ] {
        assert_eq!(
            meaning_for("/", "", 503, lines, b"").retry_after,
            seconds.map(Duration::from_secs),
            "{lines:?}"
        );
    }
}
