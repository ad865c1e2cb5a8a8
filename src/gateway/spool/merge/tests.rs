use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message;
use serde_json::{Value, json};

use super::*;
use crate::base::clock::Time;

const ID: &str = "000000000000000000000000000007d1";
const ARRIVAL: Arrival<'_> = Arrival { time: Some(Time::from_secs(1_800_000_000)), id: ID };
const PROTOBUF: (&str, &str) = ("content-type", "application/x-protobuf");

#[derive(Message)]
struct List {
    #[prost(bytes = "vec", repeated, tag = "1")]
    items: Vec<Vec<u8>>,
}

fn post(target: &str, headers: &[(&'static str, &str)], body: impl Into<Bytes>) -> QueuedRequest {
    let mut request = QueuedRequest::post(target, body.into());
    request
        .headers
        .extend(headers.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())));
    request
}

fn member(format: Format, at: &str, request: &QueuedRequest) -> Option<Member> {
    Member::of(request, ARRIVAL, &Joining { format, at: at.into() })
}

/// Every second body goes gzipped, if `mixes_codings`. Returns the merged body, and the count of its items.
fn merged(
    format: Format,
    at: &str,
    headers: &[(&'static str, &str)],
    bodies: Vec<Vec<u8>>,
    mixes_codings: bool,
) -> (Bytes, usize) {
    let request = |(number, body): (usize, Vec<u8>)| match mixes_codings && number % 2 == 1 {
        true => post("/", &[headers, &[("content-encoding", "gzip")]].concat(), gzip(&body).unwrap()),
        false => post("/", headers, body),
    };
    let members = Vec::from_iter(
        bodies.into_iter().enumerate().map(|body| member(format, at, &request(body)).unwrap()),
    );
    assert!(members.iter().all(|member| member.is_like(&members[0])));
    let joined = join(&members, format, "key").unwrap();
    let body = decode(joined.body, joined.headers.get(CONTENT_ENCODING)).unwrap().0;
    (body, members.iter().map(Member::count).sum())
}

fn lists() -> impl Strategy<Value = Vec<Vec<Vec<u8>>>> {
    vec(vec(vec(any::<u8>(), 0..200), 1..4), 1..6)
}

fn encoded(lists: &[Vec<Vec<u8>>]) -> impl Iterator<Item = Vec<u8>> {
    lists.iter().map(|items| List { items: items.clone() }.encode_to_vec())
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn merged_lines_are_the_members_lines_in_order(bodies in vec((vec("[^\n]{1,20}", 1..4), any::<bool>()), 1..6), gzips: bool) {
        let sent = bodies.iter().map(|(lines, ends)| (lines.join("\n") + if *ends { "\n" } else { "" }).into_bytes());
        let (body, count) = merged(Format::Lines, "", &[], sent.collect(), gzips);
        let lines = Vec::from_iter(bodies.iter().flat_map(|(lines, _)| lines).map(String::as_str));
        prop_assert_eq!((Vec::from_iter(str::from_utf8(&body).unwrap().split_terminator('\n')), count), (lines.clone(), lines.len()));
    }

    #[test]
    fn merged_points_are_the_members_points_and_each_has_a_time(
        bodies in vec(vec(("[a-z]{1,5}", "[a-z =,#\n]{0,12}", proptest::option::of(0_i64..)), 1..4), 1..6),
        gzips: bool,
    ) {
        let point = |(name, text, time): &(String, String, Option<i64>), otherwise: &str| {
            format!("{name},t=a\\ b s=\"{text}\\\"\",n=1i{}", time.map_or(otherwise.into(), |time| format!(" {time}")))
        };
        let sent = bodies.iter().map(|points| Vec::from_iter(points.iter().map(|own| point(own, ""))).join("\n").into_bytes());
        let (body, count) = merged(Format::Influx, "", &[], sent.collect(), gzips);
        let points = Vec::from_iter(bodies.iter().flatten().map(|own| point(own, " 1800000000000002001")));
        prop_assert_eq!((body, count), (points.join("\n").into(), points.len()));
    }

    #[test]
    fn merged_json_has_the_members_elements_byte_for_byte(
        bodies in vec(vec(r#"1\.50|1e400|-0|"\\u00e9\]"|\{ "a" :\[ \], "a":null\}|\[\[\]\]"#, 1..4), 1..6),
        gzips: bool,
    ) {
        let wrap = |elements: &[String]| format!(r#" {{"site":7, "a/b":[0,{{"r":[{}]}}],"z":[1]}} "#, elements.join(","));
        let (body, count) = merged(Format::Json, "/a~1b/1/r", &[], bodies.iter().map(|own| wrap(own).into_bytes()).collect(), gzips);
        prop_assert_eq!((body, count), (wrap(&bodies.concat()).into(), bodies.concat().len()));
    }

    #[test]
    fn merged_otlp_has_the_members_resources_in_order(lists in lists(), gzips: bool) {
        let (body, count) = merged(Format::Otlp, "", &[PROTOBUF], encoded(&lists).collect(), gzips);
        prop_assert_eq!((List::decode(body).unwrap().items, count), (lists.concat(), lists.concat().len()));

        let frames = encoded(&lists).map(|own| grpc::frame(&if gzips { gzip(&own).unwrap() } else { own }, gzips).unwrap());
        let headers = [("content-type", "application/grpc"), ("grpc-encoding", "gzip")];
        let (body, _) = merged(Format::Otlp, "", &headers, frames.collect(), false);
        prop_assert_eq!(List::decode(unframe(&post("/", &headers, body)).unwrap().0).unwrap().items, lists.concat());
    }

    #[test]
    fn merged_remote_write_has_the_members_series_in_order(lists in lists()) {
        let sent = encoded(&lists).map(|own| remote_write::encode(&own).unwrap());
        let (body, count) = merged(Format::RemoteWrite, "", &[PROTOBUF], sent.collect(), false);
        let body = remote_write::decode(&post("/", &[], body)).unwrap();
        prop_assert_eq!((List::decode(body).unwrap().items, count), (lists.concat(), lists.concat().len()));
    }
}

#[test]
fn what_does_not_parse_or_is_tied_to_its_body_goes_alone() {
    let list = List { items: vec![vec![1]] }.encode_to_vec();
    let version_2 = ("content-type", "application/x-protobuf;proto=io.prometheus.write.v2.Request");
    for (format, request) in [
        (Format::Lines, post("/", &[], "")),
        (Format::Lines, post("/", &[("idempotency-key", "its own")], "a")),
        (Format::Lines, post("/", &[("x-hub-signature-256", "x")], "a")),
        (Format::Lines, post("/", &[("content-digest", "x")], "a")),
        (Format::Lines, post("/", &[("authorization", "AWS4-HMAC-SHA256 x")], "a")),
        (Format::Lines, post("/", &[("content-encoding", "br")], "a")),
        (Format::Lines, post("/", &[("content-encoding", "gzip")], "a")),
        (
            Format::Lines,
            post("/", &[("content-encoding", "gzip")], gzip(&vec![b'a'; MAX_MEMBER + 1]).unwrap()),
        ),
        (Format::Influx, post("/", &[], "m v=1\nnonsense")),
        (Format::Influx, post("/", &[], "m v=\"open")),
        (Format::Influx, post("/", &[], "m v=1 1\n# a=\"open")),
        (Format::Influx, post("/?precision=fortnight", &[], "m v=1")),
        (Format::Influx, post("/?precision=s&precision=ms", &[], "m v=1")),
        (Format::Json, post("/", &[], r#"{"r":[1],"r":[2]}"#)),
        (Format::Json, post("/", &[], r#"{"r":[1]"#)),
        (Format::Json, post("/", &[], r#"{"r":{"a":1}}"#)),
        (Format::Otlp, post("/", &[("content-type", "application/json")], list.clone())),
        (Format::Otlp, post("/", &[PROTOBUF], [&list[..], b"\x12\0"].concat())),
        (Format::RemoteWrite, post("/", &[PROTOBUF], list.clone())),
        (Format::RemoteWrite, post("/", &[version_2], remote_write::encode(&list).unwrap())),
    ] {
        assert!(
            member(format, "/r", &request).is_none(),
            "{format:?}: {:?} {:.40?}",
            request.headers,
            request.body
        );
    }
}

#[test]
fn only_requests_that_agree_are_alike() {
    let of = |target, headers: &[_], body: Value| {
        member(Format::Json, "/r", &post(target, headers, body.to_string())).unwrap()
    };
    let usual = || json!({ "line": 1, "r": [1] });
    let first = of("/?db=a", &[("x-api-key", "a"), ("idempotency-key", ID), ("traceparent", "1")], usual());
    assert!(first.is_like(&of(
        "/?db=a",
        &[("x-api-key", "a"), ("date", "today")],
        json!({ "line": 1, "r": [2, 3] })
    )));
    assert!(!first.is_like(&of("/?db=b", &[("x-api-key", "a")], usual())));
    assert!(!first.is_like(&of("/?db=a", &[("x-api-key", "b")], usual())));
    assert!(!first.is_like(&of("/?db=a", &[("x-api-key", "a"), ("x-scope-orgid", "7")], usual())));
    assert!(!first.is_like(&of("/?db=a", &[("x-api-key", "a")], json!({ "line": 2, "r": [1] }))));
}

#[test]
fn a_point_gets_the_time_of_its_arrival_in_its_requests_precision_if_the_box_knew_it() {
    let stamped = |target: &str, arrival| {
        let joining = Joining { format: Format::Influx, at: "".into() };
        let member = Member::of(&post(target, &[], "# note\nm v=1 \n\nm v=2 5\n"), arrival, &joining)?;
        Some(join(&[member], Format::Influx, ID)?.body)
    };
    for (precision, time) in
        [("s", "1800000000"), ("ms", "1800000000000"), ("u", "1800000000000001"), ("h", "500000")]
    {
        let wanted = format!("# note\nm v=1 {time}\n\nm v=2 5\n");
        assert_eq!(stamped(&format!("/?precision={precision}"), ARRIVAL), Some(wanted.into()));
    }
    assert_eq!(stamped("/", Arrival { time: None, id: ID }), None);
}
