//! What a cloud might read in a query, however it splits and decodes it.

use percent_encoding::percent_decode_str;

/// Every value that might be taken for this parameter's.
pub fn values_of<'a>(query: &'a str, parameter: &'a str) -> impl Iterator<Item = String> + 'a {
    values_where(query, move |name| letters(name) == letters(parameter))
}

/// The methods that the query asks the cloud to act on in place of the request's own, as in `?_method=DELETE`.
pub fn method_overrides(query: &str) -> Vec<String> {
    let may_name_one = query.contains('%')
        || query.as_bytes().windows("method".len()).any(|word| word.eq_ignore_ascii_case(b"method"));
    if !may_name_one {
        return Vec::new();
    }
    values_where(query, is_method_override)
        .map(|method| method.trim().to_ascii_uppercase())
        .filter(|method| !method.is_empty())
        .collect()
}

/// A plain `method` is an ordinary parameter. PHP reads `.method` as `_method`, and Google's APIs read `$httpMethod`.
fn is_method_override(name: &str) -> bool {
    let is_marked = name.starts_with(|first: char| !first.is_alphanumeric());
    match &*letters(name) {
        "method" | "httpmethod" => is_marked,
        "xhttpmethodoverride" | "xhttpmethod" | "xmethodoverride" => true,
        _ => false,
    }
}

fn values_where<'a>(
    query: &'a str,
    is_wanted: impl Fn(&str) -> bool + 'a,
) -> impl Iterator<Item = String> + 'a {
    let pairs = query
        .split('&')
        .chain(query.split(['&', ';']))
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let may_be_wanted = move |name: &str| {
        let name = decode(&decode(name));
        is_wanted(&name) || name.split(['[', '\0']).next().is_some_and(&is_wanted)
    };
    pairs.filter(move |(name, _)| may_be_wanted(name)).map(|(_, value)| decode(value))
}

fn decode(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
}

fn letters(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase()
}
