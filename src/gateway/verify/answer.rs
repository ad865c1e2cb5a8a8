//! What an answer about a key is worth. Any firewall on the way may have written it. No I/O.

use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::secret::Digest;
use crate::net::web_page::is_page;

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Accepted,
    Refused(Denial),
    /// It was refused, but so is every key, and not as the cloud used to.
    Unconfirmed(Denial),
    /// It was refused, and this is why there is no telling what another key gets.
    Uncompared(Denial, String),
    /// Why there is no telling.
    Unclear(String),
}

/// A 401, 402 or 403, as far as it can be told from another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Denial {
    status: u16,
    /// Of its JSON's fields.
    shape: u64,
}

impl Denial {
    pub fn status(self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::FORBIDDEN)
    }
}

/// The cloud's own word on a key, as far as that can be told. Updates `usual_denial` if it learns how the cloud refuses.
pub async fn confirm(
    answer: Answer,
    usual_denial: &Mutex<Option<Denial>>,
    answer_to_a_made_up_key: impl Future<Output = Answer>,
) -> Answer {
    if !answer.needs_comparing(*usual_denial.lock()) {
        return answer;
    }
    let made_up = answer_to_a_made_up_key.await;
    if let (Answer::Accepted, Answer::Refused(denial)) = (&answer, &made_up) {
        *usual_denial.lock() = Some(*denial);
    }
    answer.compared_with(&made_up)
}

impl Answer {
    /// `body` is absent if its coding is not known.
    pub fn read(status: StatusCode, body: Option<&[u8]>) -> Self {
        let Some(body) = body else {
            return Self::Unclear(format!("it answered {status}, in a coding that was not asked for"));
        };
        let shape = || match serde_json::from_slice(body) {
            Ok(Value::Object(fields)) if !fields.is_empty() => {
                Digest::number(&fields.keys().map(String::as_str).collect::<Vec<_>>())
            }
            _ => 0,
        };
        match status.as_u16() {
            _ if is_page(body) => Self::Unclear(format!("it answered {status} with a web page")),
            200..300 => Self::Accepted,
            status @ 401..=403 => Self::Refused(Denial { status, shape: shape() }),
            _ => Self::Unclear(format!("it answered {status}")),
        }
    }

    /// Why it teaches nothing, if it does not.
    pub fn problem(&self) -> Option<String> {
        match self {
            Self::Accepted | Self::Refused(_) => None,
            Self::Unconfirmed(denial) => Some(format!(
                "it answers {} whatever the key, as a firewall on the way would",
                denial.status()
            )),
            Self::Uncompared(denial, why) => {
                Some(format!("it refused a key with {}, and for a made-up key, {why}", denial.status()))
            }
            Self::Unclear(why) => Some(why.clone()),
        }
    }

    /// Whether it proves nothing until it is compared with the answer to a made-up key. `usual` is how the cloud has
    /// refused such keys while it accepted real ones.
    fn needs_comparing(&self, usual: Option<Denial>) -> bool {
        match self {
            Self::Accepted => true,
            Self::Refused(denial) => usual.map_or(denial.status == 403, |usual| usual != *denial),
            Self::Unconfirmed(_) | Self::Uncompared(..) | Self::Unclear(_) => false,
        }
    }

    /// It is the cloud's word on this key only if a made-up key gets another.
    fn compared_with(self, made_up: &Self) -> Self {
        match (&self, made_up) {
            (Self::Accepted, Self::Accepted) => {
                Self::Unclear("it accepts a made-up key too, so its answer proves nothing".into())
            }
            (Self::Refused(denial), _) if self == *made_up => Self::Unconfirmed(*denial),
            (Self::Refused(denial), Self::Unclear(why)) => Self::Uncompared(*denial, why.clone()),
            (_, Self::Unclear(why)) => Self::Unclear(format!("for a made-up key, {why}")),
            _ => self,
        }
    }
}
