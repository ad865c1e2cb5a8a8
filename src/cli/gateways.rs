use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::json;

use super::config_path::ConfigPath;
use super::invite_code::InviteCode;
use super::output::{self, harmless, note, or_dash, say};
use super::store_client::Client;
use super::store_flags::StoreFlags;
use super::usage;
use super::when::When;
use crate::base::clock::Time;
use crate::base::files::Contents;
use crate::base::name::Name;
use crate::base::settings::units::{Size, roughly};
use crate::base::text::natural_order;
use crate::net::client::url::Url;
use crate::net::tls;
use crate::store::{Enrolment, GatewayState, Invite, NewInvite, ShownGateway};

#[derive(Args)]
pub struct Gateways {
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    store: StoreFlags,
}

#[derive(Subcommand)]
enum Action {
    /// Print a one-time code, with which `init --join` enrols a box
    Invite {
        #[command(flatten)]
        gateway: WithTenants,
        /// When the code stops working: a time, or a length [default: 24h]
        #[arg(long, value_name = "WHEN")]
        expires: Option<When>,
        /// The store's address as the box will dial it [default: as this command does]
        #[arg(long)]
        url: Option<Url>,
    },
    /// Enrol a box and show its token, this once
    Add(WithTenants),
    /// List boxes, worst first
    List,
    /// Show a box's last report
    Show {
        #[arg(value_name = "NAME")]
        id: Name,
    },
    /// Replace a box's tenants
    Set(WithTenants),
    /// End a box's token, by its name or id
    Remove { id: Name },
}

#[derive(Args)]
struct WithTenants {
    name: Name,
    /// A tenant whose records it gets (repeatable)
    #[arg(long = "tenant", alias = "tenants", value_name = "ID", required = true, value_delimiter = ',')]
    tenants: Vec<Name>,
}

impl Gateways {
    pub async fn run(self, config: &ConfigPath) -> Result<()> {
        let store = self.store.require(config)?;
        let gateway: ShownGateway = match self.action {
            Action::Invite { gateway: WithTenants { name, tenants }, expires, url } => {
                let never = || usage("a code must expire");
                let expires_at =
                    expires.map(|when| when.time(Time::system()).map_or_else(never, Ok)).transpose()?;
                return invite(&store, NewInvite { name, tenants, expires_at }, url, self.json).await;
            }
            Action::List => return list(store.list(&["gateways"], None).await?, self.json),
            Action::Remove { id } => {
                store.delete(&["gateways", &id]).await?;
                return if self.json {
                    output::json(&json!({ "id": id, "removed": true }))
                } else {
                    say(format!("Removed {id}."))
                };
            }
            Action::Add(WithTenants { name, tenants }) => {
                store.call(Method::POST, &["gateways"], Some(&Enrolment { name, tenants })).await?
            }
            Action::Show { id } => store.get(&["gateways", &id], &[]).await?,
            Action::Set(WithTenants { name, tenants }) => {
                store.call(Method::PATCH, &["gateways", &name], Some(&json!({ "tenants": tenants }))).await?
            }
        };
        match &gateway.token {
            _ if self.json => output::json(&gateway),
            Some(token) => {
                note(format!(
                    "Enrolled {}. Put its token in the box's token_file: it is not shown again.",
                    gateway.id
                ));
                say(token)
            }
            None => details(&gateway)
                .iter()
                .try_for_each(|(title, text)| say(format!("{title:13}{}", harmless(text)))),
        }
    }
}

async fn invite(store: &Client, new: NewInvite, url: Option<Url>, json: bool) -> Result<()> {
    let url = url.unwrap_or(store.url.clone());
    if url.is_exposed() {
        return usage("plain http:// would show the box's token to the network; use https://");
    }
    if url.is_loopback() {
        note(format!(
            "Warning: the code names {url}, which only this computer can reach. For another, pass --url."
        ));
    }
    let authorities = match &store.ca_file {
        Some(file) if url.is_tls() => tls::certificates(&mut Contents::default(), file)?,
        _ => Vec::new(),
    };
    let Invite { secret, expires_at } = store.call(Method::POST, &["invites"], Some(&new)).await?;
    let code = InviteCode { url, secret, authorities }.encode();
    if json {
        return output::json(&json!({ "name": new.name, "code": code, "expires_at": expires_at }));
    }
    note(format!(
        "This code enrols one box, until {expires_at}. On the box, run `tollgate init DIR --upstream URL --join`, and paste it."
    ));
    say(code)
}

fn list(mut gateways: Vec<ShownGateway>, json: bool) -> Result<()> {
    if json {
        return output::json(&gateways);
    }
    gateways.sort_by_cached_key(|gateway| (gateway.state, natural_order(&gateway.name)));
    let row = |gateway: &ShownGateway| {
        let report = gateway.report.as_ref();
        [
            gateway.id.clone(),
            gateway.name.clone(),
            gateway.tenants.join(","),
            ago(gateway.last_seen_at),
            state(gateway),
            or_dash(report.map(|report| report.backlog.count)),
            report.and_then(|report| report.faults.first().cloned()).unwrap_or_default(),
        ]
    };
    output::table(
        ["ID", "NAME", "TENANTS", "LAST SEEN", "STATE", "BACKLOG", "FIRST FAULT"],
        gateways.iter().map(row),
    )
}

fn state(gateway: &ShownGateway) -> String {
    let is_in_touch = matches!(gateway.state, Some(GatewayState::Ok | GatewayState::Fault) | None);
    let parts = [
        gateway.state.map(GatewayState::name),
        (is_in_touch && gateway.report.is_none()).then_some("not reporting"),
        gateway.behind.then_some("behind"),
        (!gateway.behind && matches!(gateway.state, Some(GatewayState::Ok) | None)).then_some("up to date"),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn details(gateway: &ShownGateway) -> Vec<(&'static str, String)> {
    let mut lines = vec![
        ("Box", format!("{} ({})", gateway.name, gateway.id)),
        ("Tenants", gateway.tenants.join(", ")),
        ("State", state(gateway)),
        ("Last seen", ago(gateway.last_seen_at)),
    ];
    let Some(report) = &gateway.report else { return lines };
    let backlog = &report.backlog;
    let oldest = roughly(Duration::from_secs(backlog.age_seconds));
    let limits = match report.limits.opted_out {
        true => "its own, by `central_limits = false`".into(),
        false => format!(
            "revision {}, of {} pushed",
            or_dash(report.limits.revision),
            or_dash(gateway.limits_revision)
        ),
    };
    lines.extend([
        ("Reported", format!("{}, by version {}", ago(gateway.reported_at), report.version)),
        (
            "Backlog",
            format!(
                "{} queued, {}, oldest {oldest}; {} dead",
                backlog.count,
                Size(backlog.bytes),
                report.dead_letters
            ),
        ),
        ("Agents", format!("{} active, {} in trouble", report.agents.active, report.agents.in_trouble)),
        ("Certificate", format!("valid until {}", or_dash(report.certificate_expires_at))),
        ("Limits", limits),
    ]);
    lines.extend(report.limits.unused.iter().map(|name| ("Unused limit", name.clone())));
    lines.extend(report.faults.iter().map(|fault| ("FAULT", fault.clone())));
    lines
}

fn ago(time: Option<Time>) -> String {
    time.map_or("never".into(), |at| format!("{} ago", roughly(Time::system().since(at))))
}
