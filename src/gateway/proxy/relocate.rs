//! `rewrite_answers`: making an answer's redirects and cookies name the gateway, not the cloud. No I/O.

use http::header::{CONTENT_LOCATION, Entry, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::auth::policy::rewrite::Rewrite;
use crate::net::client::url::Url;

pub struct Relocation<'a> {
    pub cloud: &'a Url,
    /// The host that the cloud was asked for, which `headers` can make differ from its URL's.
    pub cloud_host: &'a str,
    /// The scheme, host and port that the client dialled.
    pub gateway: &'a str,
    pub rewrite: Option<&'a Rewrite>,
}

impl Relocation<'_> {
    pub fn apply(&self, headers: &mut HeaderMap) {
        edit(headers.entry(LOCATION), |old| self.location(old));
        edit(headers.entry(CONTENT_LOCATION), |old| self.location(old));
        edit(headers.entry(SET_COOKIE), |old| Some(self.cookie(old)));
    }

    /// `None` for a place that the gateway does not lead to, and for a relative one, which is right as it is.
    fn location(&self, old: &str) -> Option<String> {
        if !old.starts_with('/') && reqwest::Url::parse(old).is_err() {
            return None;
        }
        let url = self.cloud.0.join(old).ok()?;
        // A server behind a balancer often names the wrong scheme, and one that heeds X-Forwarded-Host names the gateway.
        let is_the_clouds = [self.cloud.0.host_str(), Some(self.cloud_host)].contains(&url.host_str())
            && (url.port().is_none() || url.port() == self.cloud.0.port());
        let is_the_gateways =
            self.gateway.parse().is_ok_and(|own: reqwest::Url| own.origin() == url.origin());
        if !is_the_clouds && !is_the_gateways {
            return None;
        }
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        let fragment = url.fragment().map(|fragment| format!("#{fragment}")).unwrap_or_default();
        Some(format!("{}{}{query}{fragment}", self.gateway, self.path(url.path())?))
    }

    fn path(&self, old: &str) -> Option<String> {
        let rest = match old.strip_prefix(self.cloud.base_path())? {
            "" => "/",
            rest if rest.starts_with('/') => rest,
            _ => return None,
        };
        Some(self.rewrite.and_then(|rewrite| rewrite.undo(rest)).unwrap_or_else(|| rest.into()))
    }

    /// Without a `Domain`, a cookie belongs to the host that the client dialled.
    fn cookie(&self, old: &str) -> String {
        let mut parts = old.split(';');
        let mut new = parts.next().unwrap_or_default().to_owned();
        for attribute in parts {
            let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
            match (&*name.trim().to_ascii_lowercase(), self.path(value.trim())) {
                ("domain", _) => {}
                ("path", Some(path)) => new += &format!("; Path={path}"),
                _ => new += &format!(";{attribute}"),
            }
        }
        new
    }
}

fn edit(header: Entry<'_, HeaderValue>, change: impl Fn(&str) -> Option<String>) {
    let Entry::Occupied(values) = header else { return };
    for value in values {
        let new = str::from_utf8(value.as_bytes()).ok().and_then(&change);
        if let Some(Ok(new)) = new.map(HeaderValue::try_from) {
            *value = new;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_gateway_leads_to_is_renamed() {
        let cloud = "https://api.example.com/prod".parse().unwrap();
        let relocation = Relocation {
            cloud: &cloud,
            cloud_host: "api.example.com",
            gateway: "https://box:8443",
            rewrite: None,
        };
        for (old, new) in [
            ("https://API.example.com:443/prod/a?b=1#c", Some("https://box:8443/a?b=1#c")),
            ("http://api.example.com/prod", Some("https://box:8443/")),
            ("/prod//evil.example", Some("https://box:8443//evil.example")),
            ("https://box:8443/prod/a", Some("https://box:8443/a")),
            ("/production", None),
            ("next", None),
            ("prod/login?next=https://app/", None),
            ("https://api.example.com:8000/prod/a", None),
            ("//sso.example.com/prod/a", None),
        ] {
            assert_eq!(relocation.location(old).as_deref(), new, "{old}");
        }
        assert_eq!(
            relocation.cookie("path=/prod; domain=.example.com; Path=/prod/auth; Secure"),
            "path=/prod; Path=/auth; Secure"
        );
    }
}
