//! A route's `rewrite`: the path that the cloud gets in place of the agent's.

use super::pattern::Pattern;

#[derive(Clone, Debug)]
pub struct Rewrite {
    from: Pattern,
    to: Pattern,
}

impl Rewrite {
    pub fn new(from: &Pattern, to: &Pattern) -> Result<Self, String> {
        for name in to.capture_names() {
            match from.capture_names().filter(|own| *own == name).count() {
                0 => return Err(format!("`{}` has no `{{{name}}}` to put here", from.text)),
                1 => {}
                _ => return Err(format!("`{}` has `{{{name}}}` twice; give each its own name", from.text)),
            }
        }
        Ok(Self { from: from.clone(), to: to.clone() })
    }

    /// The cloud's path, with the names of its captures in it.
    pub fn template(&self) -> &str {
        &self.to.text
    }

    pub fn apply(&self, path: &str) -> Option<String> {
        self.to.fill(&self.from.captures(path)?)
    }

    /// The agent's path for one of the cloud's, if there is one.
    pub fn undo(&self, path: &str) -> Option<String> {
        self.from.fill(&self.to.captures(path)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn captures_go_on_as_they_came_and_can_be_taken_back() {
        for (from, to, asked, sent) in [
            ("/in/{line}", "/v2/{line}/readings", "/in/a%20b;c", "/v2/a%20b;c/readings"),
            ("/{a}/{b}/", "/{b}/{a}", "/1/2/", "/2/1"),
            ("/old/{*rest}", "/new/{*rest}", "/old/a//b/", "/new/a//b/"),
            ("/{*rest}", "/api/{*rest}", "/x", "/api/x"),
            ("/write", "/", "/write", "/"),
        ] {
            let rewrite = Rewrite::new(&from.parse().unwrap(), &to.parse().unwrap()).unwrap();
            assert_eq!(rewrite.apply(asked).as_deref(), Some(sent));
            assert_eq!(rewrite.undo(sent).as_deref(), Some(asked));
        }
    }
}
