//! Finding the keys in a CSV or JSON file, however it was saved.

use encoding_rs::{Encoding, WINDOWS_1252};
use serde_json::Value;

use super::cells::{self, DateOrder};
use super::{Row, report};
use crate::base::files;
use crate::base::settings::document::Invalid;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Column {
    Hash,
    Id,
    Tenant,
    Name,
    Prefix,
    Scopes,
    Networks,
    Expires,
    Role,
    Subject,
    Revoked,
    RevokedAt,
    Active,
    Status,
}

/// Titles are compared in lower case, with everything but letters and digits left out.
const TITLES: [(Column, &[&str]); 14] = [
    (
        Column::Hash,
        &["sha256", "hash", "keyhash", "keysha256", "sha256hash", "hashedkey", "apikeyhash", "tokenhash"],
    ),
    (Column::Id, &["id", "keyid"]),
    (Column::Tenant, &["tenant", "tenantid", "org", "orgid", "organizationid", "organisationid"]),
    (Column::Name, &["name", "keyname", "label"]),
    (Column::Prefix, &["prefix", "keyprefix"]),
    (Column::Scopes, &["scopes", "scope", "permissions"]),
    (Column::Networks, &["networks", "network", "cidrs", "allowedips"]),
    (
        Column::Expires,
        &["expiresat", "expires", "expiry", "expirydate", "expiration", "expirationdate", "validuntil"],
    ),
    (Column::Role, &["role"]),
    (Column::Subject, &["subject"]),
    (Column::Revoked, &["revoked", "isrevoked", "disabled", "isdisabled", "deleted", "isdeleted"]),
    (Column::RevokedAt, &["revokedat", "deletedat", "disabledat"]),
    (Column::Active, &["active", "isactive", "enabled", "isenabled"]),
    (Column::Status, &["status", "state"]),
];

#[derive(Default)]
pub struct Reader {
    pub encoding: Option<&'static Encoding>,
    pub date_order: Option<DateOrder>,
    /// What was assumed or left out, for the user to see.
    pub remarks: Vec<String>,
}

type Cells = Vec<(Column, String)>;

impl Reader {
    pub fn read(&mut self, bytes: Vec<u8>, on_row: impl Fn()) -> Result<Vec<Row>, Invalid> {
        // .xlsx and .ods are ZIP files, and .xls has a mark of its own.
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            let cure = "this is a workbook, such as .xlsx; open it, save it as CSV, and import that";
            return Err(Invalid(report(&[cure.into()])));
        }
        let text = self.decode(bytes);
        let mut rows = Vec::new();
        let mut problems = Vec::new();
        let order = self.date_order;
        let mut take = |row: u64, cells: Result<Cells, String>| {
            match cells.and_then(|cells| to_row(row, cells, order)) {
                Ok(row) => rows.push(row),
                Err(problem) => problems.push(format!("row {row}: {problem}")),
            }
            on_row();
        };
        let opens_json = |rest: &str| rest.trim_start().starts_with(['{', '"', ']', '}']);
        let read = match text.trim_start().strip_prefix(['[', '{']) {
            Some(rest) if opens_json(rest) => self.read_json(&text, &mut take),
            _ => self.read_csv(&text, &mut take),
        };
        problems.extend(read.err());
        if problems.is_empty() { Ok(rows) } else { Err(Invalid(report(&problems))) }
    }

    fn decode(&mut self, bytes: Vec<u8>) -> String {
        let text = match self.encoding {
            Some(encoding) => encoding.decode(&bytes).0.into_owned(),
            None => files::decode(bytes.clone()).unwrap_or_else(|_| {
                self.remarks.push(
                    "The file is not Unicode, so it was read as Windows-1252; --encoding names another."
                        .into(),
                );
                WINDOWS_1252.decode(&bytes).0.into_owned()
            }),
        };
        text.trim_end_matches('\u{1a}').replace("\r\n", "\n").replace('\r', "\n")
    }

    /// A list of keys, an object with one under `keys`, or one key a line.
    fn read_json(
        &mut self,
        text: &str,
        take: &mut impl FnMut(u64, Result<Cells, String>),
    ) -> Result<(), String> {
        let mut row = 0;
        for document in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
            let mut document = document.map_err(|error| format!("the file is not valid JSON: {error}"))?;
            let entries = match document.get_mut("keys").map(Value::take).unwrap_or(document) {
                Value::Array(entries) => entries,
                single => vec![single],
            };
            for entry in entries {
                row += 1;
                let text =
                    |value: &Value| value.as_str().map_or(value.to_string(), |text| text.trim().into());
                let cells = entry.as_object().ok_or("it is not an object".to_owned()).and_then(|fields| {
                    let columns = self.columns(fields.keys().map(|title| &**title))?;
                    Ok(columns
                        .into_iter()
                        .zip(fields.values())
                        .filter_map(|(column, value)| Some((column?, text(value))))
                        .collect())
                });
                take(row, cells);
            }
        }
        Ok(())
    }

    fn read_csv(
        &mut self,
        text: &str,
        take: &mut impl FnMut(u64, Result<Cells, String>),
    ) -> Result<(), String> {
        let (start, skipped, delimiter, titles) = find_header(text).ok_or(
            "no header row has a `sha256` or `hash` column (an import takes hashes; `keys add` takes a key itself)",
        )?;
        let columns = self.columns(titles.iter())?;
        let body = &text[start..];
        let mut line = (0, skipped + 1);
        for record in records(body, delimiter).skip(1) {
            let record = record.map_err(|error| error.to_string())?;
            // The reader's own position lies before any blank lines that it skipped.
            let before = record.position().map_or(0, |position| position.byte() as usize);
            let at = body.len() - body.get(before..).unwrap_or_default().trim_start_matches('\n').len();
            line = (at, line.1 + body[line.0..at].matches('\n').count() as u64);
            if is_filler(&record) || record == titles {
                continue;
            }
            let cells = columns
                .iter()
                .zip(&record)
                .filter_map(|(column, cell)| Some(((*column)?, unquoted(cell).to_owned())));
            let needed = columns.iter().rposition(Option::is_some).unwrap_or_default() + 1;
            if record.len() < needed || record.iter().skip(columns.len()).any(|cell| !cell.is_empty()) {
                take(
                    line.1,
                    Err(format!("it has {} cells, and the header has {}", record.len(), columns.len())),
                );
            } else {
                take(line.1, Ok(cells.collect()));
            }
        }
        Ok(())
    }

    fn columns<'a>(&mut self, titles: impl Iterator<Item = &'a str>) -> Result<Vec<Option<Column>>, String> {
        let mut columns = Vec::new();
        for title in titles {
            let plain = plain(title);
            let column = column(title);
            if column.is_some() && columns.contains(&column) {
                return Err(format!("`{title}` means the same as an earlier column"));
            }
            if column.is_none() && !plain.is_empty() {
                // Ignoring a misspelt "revoked" would let revoked keys in.
                let mut known = TITLES.iter().flat_map(|(_, titles)| *titles).filter(|known| known.len() > 5);
                if let Some(meant) = known.find(|known| strsim::damerau_levenshtein(known, &plain) == 1) {
                    return Err(format!("unknown column `{title}`; did you mean `{meant}`?"));
                }
                let remark = format!("The column `{}` was ignored.", title.escape_debug());
                if self.remarks.len() < 50 && !self.remarks.contains(&remark) {
                    self.remarks.push(remark);
                }
            }
            columns.push(column);
        }
        Ok(columns)
    }
}

fn plain(title: &str) -> String {
    title.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase()
}

fn column(title: &str) -> Option<Column> {
    let plain = plain(title);
    TITLES.iter().find(|(_, titles)| titles.contains(&&*plain)).map(|(column, _)| *column)
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = csv::Result<csv::StringRecord>> {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
        .into_records()
}

/// A space after the delimiter hides a cell's quotes from the CSV reader.
fn unquoted(cell: &str) -> &str {
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell).trim()
}

/// The header's offset, the number of lines above it, its delimiter and its titles.
fn find_header(text: &str) -> Option<(usize, u64, u8, csv::StringRecord)> {
    let mut start = 0;
    let mut found = Vec::new();
    for (above, line) in (0..).zip(text.split_inclusive('\n').take(100)) {
        for delimiter in *b"|\t;," {
            let titles = records(line, delimiter).next().and_then(Result::ok).unwrap_or_default();
            if titles.iter().any(|title| column(title) == Some(Column::Hash)) {
                found.push((start, above, delimiter, titles));
            }
        }
        start += line.len();
    }
    // A title line may itself read "Key hash", so the line with the most known columns wins.
    found.into_iter().max_by_key(|(start, .., titles)| (titles.iter().filter_map(column).count(), !*start))
}

/// Blank rows, comments, and the rule and the row count that psql prints.
fn is_filler(record: &csv::StringRecord) -> bool {
    let mut cells = record.iter().filter(|cell| !cell.is_empty());
    match (cells.next(), cells.next()) {
        (None, _) => true,
        (Some(only), None) => {
            only.starts_with("# ")
                || only.chars().all(|c| "-+".contains(c))
                || only.ends_with(" rows)")
                || only == "(1 row)"
        }
        _ => false,
    }
}

fn to_row(number: u64, cells: Cells, order: Option<DateOrder>) -> Result<Row, String> {
    let mut row = Row { row: number, ..Row::default() };
    for (column, cell) in cells {
        let key = &mut row.key;
        match column {
            // "none" must not turn into the default scopes.
            Column::Scopes if ["none", "-"].contains(&&*cell.to_lowercase()) => key.scopes = Some(Vec::new()),
            _ if cells::is_blank(&cell) => {}
            Column::Hash => key.sha256 = Some(cells::hash(&cell)?),
            Column::Id => key.id = Some(cell.parse()?),
            Column::Tenant => key.tenant_id = Some(cell.parse()?),
            Column::Name => key.name = Some(cell),
            Column::Prefix => key.prefix = Some(cell),
            Column::Scopes => key.scopes = Some(cells::list(&cell)?),
            Column::Networks => key.networks = Some(cells::list(&cell)?),
            Column::Expires => key.expires_at = cells::date(&cell, order)?,
            Column::Role => key.role = Some(cell.parse()?),
            Column::Subject => key.subject = Some(cell.parse()?),
            Column::Revoked => row.revoked |= cells::flag(&cell)?,
            Column::RevokedAt => row.revoked = true,
            Column::Active => row.revoked |= !cells::flag(&cell)?,
            Column::Status => row.revoked |= cells::is_ended(&cell)?,
        }
    }
    row.key.sha256.ok_or("there is no hash")?;
    Ok(row)
}
