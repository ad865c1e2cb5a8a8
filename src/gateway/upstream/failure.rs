//! Why a request got no answer.

use crate::base::refusal::Refusal;

#[derive(Clone, Debug)]
pub enum Failure {
    /// No connection could be made, so nothing was sent.
    Unreachable(String),
    /// The connection failed, and the cloud may have seen the request.
    Broken(String),
    Silent,
    /// The body that was being streamed failed.
    Client(Refusal),
}

impl Failure {
    pub fn cause(&self) -> String {
        match self {
            Self::Unreachable(cause) | Self::Broken(cause) => cause.clone(),
            Self::Silent => "no answer in time".into(),
            Self::Client(refusal) => refusal.to_string(),
        }
    }
}
