//! `Max-Forwards`, by which OPTIONS and TRACE can end at a proxy.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, MAX_FORWARDS};
use http::request::Parts;
use http::{Method, Response, StatusCode};

use super::response_body::ResponseBody;

/// RFC 9110, 7.6.2. Returns whether the request may go further.
pub fn count(head: &mut Parts) -> bool {
    if head.method != Method::OPTIONS && head.method != Method::TRACE {
        return true;
    }
    let hops = head.headers.get(MAX_FORWARDS).and_then(|hops| hops.to_str().ok()?.parse::<u64>().ok());
    if let Some(hops @ 1..) = hops {
        head.headers.insert(MAX_FORWARDS, (hops - 1).into());
    }
    hops != Some(0)
}

/// TRACE is not echoed, since the request holds credentials.
pub fn answer_as_the_last(method: &Method) -> Response<ResponseBody> {
    let mut response = Response::new(Bytes::new().into());
    *response.status_mut() =
        if method == Method::OPTIONS { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
    response.headers_mut().insert(CONTENT_LENGTH, 0.into());
    response
}
