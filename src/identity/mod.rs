//! From a request's credential to its caller.

pub mod credential;

use crate::policy::refusal::Refusal;
use crate::policy::verdict::Known;
use crate::replica::Tables;
use crate::secret::Digest;

pub fn identify(hash: &Digest, tables: &Tables) -> Result<Known, Refusal> {
    let caller = tables.key(hash).ok_or(Refusal::InvalidKey)?;
    let tenant = caller.tenant.as_ref().and_then(|id| tables.tenant(id));
    Ok(Known { caller, tenant })
}
