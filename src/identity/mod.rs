//! From a request's credential to its caller.

pub mod credential;

use crate::clock::Moment;
use crate::policy::refusal::Refusal;
use crate::policy::verdict::Known;
use crate::replica::Source;
use crate::secret::Digest;

pub fn identify(hash: &Digest, records: &Source, now: Moment) -> Result<Known, Refusal> {
    let view = records.view(now)?;
    let caller = view.tables.key(hash)?.ok_or_else(|| view.unknown(Refusal::InvalidKey))?;
    let tenant = caller.grant.tenant.as_ref().map(|id| view.tables.tenant(id)).transpose()?.flatten();
    Ok(Known { caller, tenant })
}
