//! Walks everything that the gateway depends on, step by step, and names the step that fails.

mod host;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;

use self::host::{check_clock, check_disk, check_permissions};
use crate::base::clock::{Clock, Time};
use crate::gateway::config::Config;
use crate::gateway::config::auth_store::AuthStore;
use crate::gateway::replica::client::Denial;
use crate::gateway::replica::page;
use crate::gateway::state::snapshot::Snapshot;
use crate::gateway::upstream::exchange;
use crate::gateway::verify::answer::Answer;
use crate::net::client::url::Url;
use crate::net::client::{self, Dialer};

const TIMEOUT: Duration = Duration::from_secs(6);

#[derive(Serialize)]
pub struct Finding {
    pub subject: String,
    pub step: &'static str,
    pub ok: bool,
    pub detail: String,
    pub next_step: Option<&'static str>,
}

struct Doctor<'a> {
    subject: String,
    report: &'a mut dyn FnMut(Finding),
    /// What other computers say the time is, against this one's: who, and how many seconds ahead it is.
    clock_offsets: Vec<(String, i64)>,
}

fn advice(step: &str) -> &'static str {
    match step {
        "config" => "Mend what is named; `tollgate check` confirms it.",
        "DNS" => {
            "Check the name's spelling and this box's DNS servers. Behind a corporate proxy, add [proxy] to the config."
        }
        "TCP" => {
            "Check the port, and ask whether a firewall lets this box out. Behind a corporate proxy, add [proxy] to the config."
        }
        "proxy" => {
            "Check [proxy]: its address, user name and password, and that it allows CONNECT to this host and port."
        }
        "TLS" => {
            "For an unknown issuer, set `ca_file` to the server's CA or the corporate proxy's. For a date, check both clocks."
        }
        "token" => {
            "Enrol this box again with `tollgate gateways add`, and put the new token in `token_file`."
        }
        "feed" | "JWKS" | "HTTP" => {
            "Check the URL, and that no captive portal or filter answers in the server's place."
        }
        "verify" => "Under [auth_store.verify], give a `path` that answers a wrong key with 401.",
        "mirror" => "On the store's host, run `tollgate store sync --dry-run`.",
        "clock" => "Set the clock, or turn on NTP with `timedatectl set-ntp true`.",
        "disk" => "Free some space, or move `state_dir` to a disk that the service can write.",
        _ => {
            "Give secrets to the service's user or group, and to nobody else: `chgrp tollgate FILE && chmod 640 FILE`."
        }
    }
}

pub async fn examine(config_file: &Path, report: &mut dyn FnMut(Finding)) {
    let mut doctor = Doctor { subject: config_file.display().to_string(), report, clock_offsets: Vec::new() };
    let clock = Arc::<Clock>::default();
    let loaded = Snapshot::load(config_file, &clock);
    let Some(snapshot) =
        doctor.step("config", loaded.map(|snapshot| (snapshot, "valid".into())).map_err(Into::into))
    else {
        return;
    };
    let config = &snapshot.config;
    crate::gateway::replica::restore_clock(&config.state_dir, &clock).ok();

    for upstream in &snapshot.upstreams.0 {
        if doctor
            .reach(
                format!("upstream {}", upstream.config.name),
                &upstream.config.url,
                &upstream.config.dialer,
            )
            .await
            .is_some()
        {
            let answer = tokio::time::timeout(TIMEOUT, exchange::probe(upstream))
                .await
                .context("no answer in time")
                .flatten();
            doctor.answered(
                &upstream.config.url,
                answer.map(|answer| (answer.status(), answer.headers().clone(), ())),
            );
        }
    }
    if let Some(verifier) = &snapshot.verifier {
        let outcome = verifier.try_made_up_key().await.and_then(|answer| match answer {
            Answer::Refused(refusal) => Ok(((), format!("it refuses a made-up key ({})", refusal.status()))),
            Answer::Accepted => bail!("it accepts a made-up key"),
            unclear => bail!(unclear.problem().unwrap_or_default()),
        });
        doctor.subject = "the cloud's check of keys".into();
        doctor.step("verify", outcome);
    }
    doctor.store(config).await;
    for (issuer, jwks) in snapshot.issuers.all.iter().filter_map(|issuer| Some((issuer, issuer.jwks()?))) {
        if doctor.reach(format!("issuer {}", issuer.rules.name), jwks.url(), &config.dialer).await.is_some() {
            let keys = jwks.count_keys().await.and_then(|count| {
                if count > 0 { Ok(count) } else { Err(anyhow!("it holds no usable signing key")) }
            });
            doctor.step(
                if is_tls(&keys) { "TLS" } else { "JWKS" },
                keys.map(|count| ((), format!("signing keys: {count}"))),
            );
        }
    }
    for issuer in &snapshot.issuers.all {
        if let Some(url) =
            issuer.introspector.as_ref().and_then(|introspector| introspector.config.url.as_ref())
        {
            doctor.reach(format!("issuer {}", issuer.rules.name), url, &config.dialer).await;
        }
    }

    doctor.subject = "this box".into();
    doctor.step("clock", check_clock(&doctor.clock_offsets).map(|detail| ((), detail)));
    doctor.step("disk", check_disk(config).map(|detail| ((), detail)));
    doctor.step(
        "permissions",
        check_permissions(config_file, config)
            .map(|()| ((), "secrets are private, and the service can read its files".into())),
    );
}

impl Doctor<'_> {
    fn step<T>(&mut self, step: &'static str, outcome: Result<(T, String)>) -> Option<T> {
        let (found, detail) = outcome
            .map_or_else(|error| (None, format!("{error:#}")), |(found, detail)| (Some(found), detail));
        let subject = self.subject.clone();
        let ok = found.is_some();
        (self.report)(Finding { subject, step, ok, detail, next_step: (!ok).then(|| advice(step)) });
        found
    }

    /// DNS, TCP and, where there is one, the proxy's tunnel.
    async fn reach(&mut self, subject: String, url: &Url, dialer: &Dialer) -> Option<()> {
        self.subject = subject;
        let first_hop = dialer.proxy_for(url).map_or(url, |proxy| &proxy.url);
        let host = first_hop.host();
        let port = first_hop.port();
        let found = tokio::time::timeout(TIMEOUT, tokio::net::lookup_host((host, port)))
            .await
            .context("no answer in time");
        let found = found
            .and_then(|found| Ok(found?.collect::<Vec<_>>()))
            .with_context(|| format!("cannot look up {host}"));
        let addresses = self
            .step("DNS", found.map(|addresses| (addresses.clone(), format!("{host} is at {addresses:?}"))))?;
        let is_proxy = first_hop != url;
        let connected = tokio::time::timeout(TIMEOUT, tokio::net::TcpStream::connect(&addresses[..]))
            .await
            .context("no answer in time");
        let connected = connected
            .and_then(|connected| Ok(connected?))
            .with_context(|| format!("cannot connect to {host}:{port}"));
        self.step(
            if is_proxy { "proxy" } else { "TCP" },
            connected.map(|_| ((), format!("connected to {host}:{port}"))),
        )?;
        if is_proxy {
            let tunnel = tokio::time::timeout(TIMEOUT, dialer.tcp(url, TIMEOUT))
                .await
                .context("no answer in time")
                .flatten();
            self.step("proxy", tunnel.map(|_| ((), format!("it opens a tunnel to {url}"))))?;
        }
        Some(())
    }

    /// TLS and HTTP. Any status will do.
    fn answered<T>(
        &mut self,
        url: &Url,
        answer: Result<(http::StatusCode, http::HeaderMap, T)>,
    ) -> Option<T> {
        if is_tls(&answer) {
            return self.step("TLS", answer.map(|(.., rest)| (rest, String::new())));
        }
        if url.is_tls() && answer.is_ok() {
            self.step("TLS", Ok(((), "its certificate is trusted".into())));
        }
        let date = answer.iter().find_map(|(_, headers, _)| crate::net::headers::date(headers));
        self.clock_offsets.extend(date.map(|date| (url.to_string(), Time::system().secs() - date.secs())));
        self.step("HTTP", answer.map(|(status, _, rest)| (rest, format!("it answers ({status})"))))
    }

    async fn store(&mut self, config: &Config) -> Option<()> {
        let AuthStore::Feed(settings) = &config.auth_store else { return None };
        let url = Url(settings.url.clone());
        self.reach("auth store".into(), &url, &config.dialer).await?;
        let answer = client::send(settings.request(http::Method::GET, settings.url.clone()), TIMEOUT).await;
        let answer =
            self.answered(&url, answer.map(|answer| (answer.status(), answer.headers().clone(), answer)))?;
        if answer.status() != 200 {
            let denial = Denial::of(answer).await;
            return match denial {
                Denial::TokenRefused(status) => {
                    self.step("token", Err(anyhow!("the store refuses this box's token ({status})")))
                }
                other => self.step("feed", Err(anyhow!("{other}"))),
            };
        }
        self.step("token", Ok(((), "not refused".into())))?;
        let read = async {
            let page = page::parse(&client::read(answer, settings.max_page).await?)?;
            ensure!(page.problems.is_empty(), "it holds bad records, such as {}", page.problems[0]);
            Ok((page.notes.mirror_fault, format!("records on its first page: {}", page.changes.len())))
        };
        let outcome = read.await;
        let fault = self.step("feed", outcome)??;
        self.step("mirror", Err(anyhow!("the store's mirror has a fault: {fault}")))
    }
}

fn is_tls<T>(outcome: &Result<T>) -> bool {
    let mentions_tls = |text: String| {
        ["TLS", "certificate", "corrupt message", "fatal alert"].iter().any(|word| text.contains(word))
    };
    outcome.as_ref().is_err_and(|error| mentions_tls(format!("{error:#}")))
}
