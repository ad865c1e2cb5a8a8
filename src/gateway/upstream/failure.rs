//! Why a request got no answer.

use crate::base::refusal::Refusal;

#[derive(Clone, Debug)]
pub enum Failure {
    /// No connection could be made, so nothing was sent.
    Unreachable(String),
    /// The connection failed, and the cloud may have seen the request.
    Broken(String),
    /// The cloud answered, but not in valid HTTP.
    Unreadable(String),
    Silent,
    /// The body that was being streamed failed.
    Client(Refusal),
}

impl Failure {
    pub fn cause(&self) -> String {
        match self {
            Self::Unreachable(cause) | Self::Broken(cause) | Self::Unreadable(cause) => cause.clone(),
            Self::Silent => "no answer in time".into(),
            Self::Client(refusal) => refusal.to_string(),
        }
    }
}

/// How one try on one connection failed, and so whether another is safe.
pub(super) enum SendError {
    /// The cloud has surely not acted on the request.
    NotProcessed(String),
    /// The same, and the cloud asks for HTTP/1.1.
    NeedsHttp1,
    MaybeProcessed(String),
    Final(Failure),
}
