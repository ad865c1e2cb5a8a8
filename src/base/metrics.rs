//! Prometheus's text format.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Exposition(pub String);

impl Exposition {
    pub fn head(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP tollgate_{name} {help}\n# TYPE tollgate_{name} {kind}");
    }

    pub fn line(&mut self, name: &str, label: Option<(&str, &str)>, value: impl Display) {
        let label = label.map(|(label, text)| {
            format!("{{{label}=\"{}\"}}", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
        });
        let _ = writeln!(self.0, "tollgate_{name}{} {value}", label.unwrap_or_default());
    }

    pub fn one(&mut self, name: &str, help: &str, value: Option<impl Display>) {
        self.head(name, kind_of(name), help);
        if let Some(value) = value {
            self.line(name, None, value);
        }
    }

    pub fn each<'a, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, V)>,
    ) {
        self.head(name, kind_of(name), help);
        values.into_iter().for_each(|(text, value)| self.line(name, Some((label, text)), value));
    }
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}
