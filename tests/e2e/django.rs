//! A real Django app on PostgreSQL, as the cloud and as the source of keys.

use crate::support::*;

struct Vendor {
    _process: Process,
    port: u16,
    cluster: Postgres,
}

impl Vendor {
    fn start() -> Self {
        let cluster = Postgres::start();
        let port = free_port();
        let ports = [port, cluster.port].map(|port| port.to_string());
        let process = Process::spawn(python(include_str!("support/django_app.py")).args(ports));
        eventually("Django listens", || Client::open(port, 1, None).is_ok());
        Self { _process: process, port, cluster }
    }

    fn manage(&self, action: &str) -> String {
        let answer = Client::plain(self.port).ask(request(&format!("GET /manage/{action}"), &[], ""));
        assert_eq!(answer.status, 200);
        answer.text()
    }

    fn new_key(&self, name: &str) -> String {
        format!("Authorization: Api-Key {}", self.manage(&format!("create/{name}")))
    }

    fn behind(&self, site: Site) -> Gateway {
        site.set(
            "/upstreams/cloud",
            json!({ "url": format!("http://127.0.0.1:{}", self.port), "ca_file": null }),
        );
        site.configure("credentials.schemes = ['Api-Key']");
        site.start()
    }
}

fn keys_follow_django(settings: &str) {
    let vendor = Vendor::start();
    vendor.cluster.sql(&format!(
        "CREATE ROLE reader LOGIN; GRANT SELECT ON rest_framework_api_key_apikey, shop_subscription TO reader; {}
         CREATE TRIGGER tollgate AFTER UPDATE ON shop_subscription EXECUTE FUNCTION tell_tollgate()",
        example("docs/key-sources.md", "A trigger for `channel`")
    ));
    let store = Store::start_mirroring(&format!(
        "{}database = '{}'\ntenants = 'SELECT slug AS id, status FROM shop_subscription'\n{settings}",
        example("docs/key-sources.md", "Django"),
        vendor.cluster.url().replace("tollgate@", "reader@"),
    ));
    let gateway = vendor.behind(store.site(&["acme"]));
    let keys = ["a", "b", "c"].map(|name| vendor.new_key(name));
    gateway.comes_to(&keys[2], "200");
    for (action, key, verdict) in [
        ("revoke/a", 0, "401 revoked_key"),
        ("delete/b", 1, "401 revoked_key"),
        ("subscription/canceled", 2, "402 payment_required"),
    ] {
        assert_eq!(gateway.post(&keys[key]), "200");
        vendor.manage(action);
        gateway.comes_to(&keys[key], verdict);
    }
}

#[test]
#[ignore = "needs Django and PostgreSQL"]
fn the_mirror_follows_django_round_by_round() {
    keys_follow_django("");
}

#[test]
#[ignore = "needs Django and PostgreSQL"]
fn the_mirror_follows_django_by_notify_alone() {
    keys_follow_django("channel = 'tollgate'\ninterval = '1h'");
}

#[test]
#[ignore = "needs Django and PostgreSQL"]
fn django_vouches_for_its_keys() {
    let vendor = Vendor::start();
    let gateway = vendor.behind(Site::new(&example("docs/key-sources.md", "Asking the cloud")));
    let keys = ["a", "b"].map(|name| vendor.new_key(name));
    assert_eq!(keys.each_ref().map(|key| gateway.post(key)), ["200"; 2]);
    // Django refuses a key with 403.
    vendor.manage("revoke/a");
    gateway.comes_to(&keys[0], "403 missing_scope");
    vendor.manage("subscription/canceled");
    gateway.comes_to(&keys[1], "402 payment_required");
}
