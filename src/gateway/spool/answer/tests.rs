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
    let kinds: [(Verdict, &[u16]); 8] = [
        (Delivered, &[200, 201, 202, 204, 207]),
        (Ambiguous, &[301, 302, 307, 401, 403, 404, 405, 407, 410, 451, 463]),
        (Refused, &[400, 409, 413, 415, 422]),
        (Outage, &[503, 511]),
        (Unanswered, &[502, 504, 520, 522, 530]),
        (Deferred, &[402, 507]),
        (Throttled, &[429]),
        (ServerError, &[408, 500, 501]),
    ];
    for (kind, statuses) in kinds {
        for status in statuses {
            assert_eq!(verdict(*status, &[], ""), kind, "{status}");
        }
    }
    assert_eq!(verdict(500, &["Proxy-Status: edge; error=connection_refused"], ""), Unanswered);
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
        assert_eq!(
            verdict(200, &["Content-Type: text/html", "Transfer-Encoding: chunked"], body),
            Delivered,
            "{body}"
        );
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
fn back_pressure_and_a_balancers_page_blame_no_request() {
    let bulk = |second| {
        format!(
            r#"{{"errors":true,"items":[{{"create":{{"status":429}}}},{{"index":{{"status":{second}}}}}]}}"#
        )
    };
    assert_eq!([429, 201].map(|second| verdict(200, &[], bulk(second))), [Throttled, Rejects]);
    assert_eq!([400, 413].map(|status| verdict(status, &[], "<html>No</html>")), [Ambiguous, Refused]);
    assert_eq!(verdict(200, &[], r#"{"took":3,"err"#), Unreadable);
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
    let kinds: [(Verdict, &[u8]); 6] = [
        (Delivered, &[0]),
        (Outage, &[14]),
        (Unanswered, &[4]),
        (ServerError, &[1, 2, 10, 11, 13, 15, 99]),
        (Ambiguous, &[5, 7, 8, 12, 16]),
        (Refused, &[3, 6, 9]),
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
