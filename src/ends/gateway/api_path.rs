//! Which inner paths reach the mint. The gateway goes round whatever the mint's own front hides,
//! so it lets through the Cashu API, what the operator has added to that, and nothing else.

use percent_encoding::percent_decode_str;

/// Each counts with anything below it. The WebSocket is left out.
const CASHU: [&str; 9] = [
    INFO,
    "/v1/keys",
    "/v1/keysets",
    "/v1/swap",
    "/v1/mint",
    "/v1/melt",
    "/v1/checkstate",
    "/v1/restore",
    "/v1/auth/blind",
];

pub const INFO: &str = "/v1/info";

/// The parts of a mint's API that are let through.
#[derive(Default)]
pub struct Api {
    /// From `--allow-path`, in the form of `ApiPath::call`.
    added: Vec<String>,
}

/// A path under a mint's `/v1`, in a form that every server reads alike.
#[derive(Debug, PartialEq)]
pub struct ApiPath {
    /// The mint's own path, such as `/Bitcoin`, which may be empty.
    pub mint: String,
    /// The rest, from `/v1` on.
    pub call: String,
}

impl Api {
    /// Lets `prefix` through too, with anything below it.
    pub fn add(&mut self, prefix: &str) -> Result<(), &'static str> {
        match ApiPath::parse(prefix) {
            Some(ApiPath { mint, call }) if mint.is_empty() => self.added.push(call),
            _ => return Err("write a part of the API, like /v1/filters, without the mint's path"),
        }
        Ok(())
    }

    pub fn has(&self, path: &ApiPath) -> bool {
        let mut parts = CASHU.into_iter().chain(self.added.iter().map(String::as_str));
        parts.any(|part| path.is_under(part))
    }
}

impl ApiPath {
    /// Nothing if servers could read `path` in different ways, or if it is not under a `/v1`.
    pub fn parse(path: &str) -> Option<Self> {
        let segments = segments(path)?;
        let version = segments.iter().rposition(|segment| segment == "v1")?;
        let (mint, call) = segments.split_at(version);
        if call.len() < 2 || !call.iter().all(|segment| is_plain(segment)) {
            return None;
        }
        Some(Self { mint: joined(mint), call: joined(call) })
    }

    /// Whether it is one of the calls that are POSTs, but change nothing.
    pub fn only_reads(&self) -> bool {
        self.call == "/v1/restore" || self.call == "/v1/checkstate"
    }

    /// Whether the call is `part`, or below that.
    pub fn is_under(&self, part: &str) -> bool {
        self.call.strip_prefix(part).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// A mint's own path, in the form that `ApiPath::mint` has.
pub fn normalise(path: &str) -> Option<String> {
    Some(joined(&segments(path)?))
}

/// The decoded segments, with those that are empty or dots resolved.
fn segments(path: &str) -> Option<Vec<String>> {
    let mut segments = Vec::new();
    for segment in path.strip_prefix('/')?.split('/') {
        match &*percent_decode_str(segment).decode_utf8().ok()? {
            "" | "." => {}
            ".." => {
                segments.pop()?;
            }
            // Servers disagree on what an encoded slash means.
            other if other.contains(['/', '\\']) => return None,
            other => segments.push(other.to_owned()),
        }
    }
    Some(segments)
}

fn joined(segments: &[String]) -> String {
    segments.iter().flat_map(|segment| ["/", segment]).collect()
}

/// Ids are hexadecimal, UUIDs or base64.
fn is_plain(segment: &str) -> bool {
    segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_=+".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn api_paths_pass_in_their_plain_form() {
        for (path, mint, call) in [
            ("/v1/melt/quote/bolt11/a-B_9", "", "/v1/melt/quote/bolt11/a-B_9"),
            ("//v1/./x/../%6beys/", "", "/v1/keys"),
            ("/v1/auth/blind/mint", "", "/v1/auth/blind/mint"),
            ("/Bitcoin/v1/swap", "/Bitcoin", "/v1/swap"),
            ("/cashu/api/v1/ID/v1/swap", "/cashu/api/v1/ID", "/v1/swap"),
        ] {
            let expected = ApiPath { mint: mint.into(), call: call.into() };
            assert!(Api::default().has(&expected));
            assert_eq!(ApiPath::parse(path), Some(expected));
        }
    }

    #[test]
    fn nothing_else_does() {
        let others = "/ /admin /v1 /v1/ws /v1/admin /v1/auth /v1/keys/../../admin \
            /v1/keys/%2e%2e/admin /v1/keys/%252e%252e/x /v1/keys/..%2f..%2fadmin \
            /v1/keys/..;/admin /v1/keys/..\\admin /v1/keys/a%00 /../v1/keys v1/keys \
            /Other%2f../v1/info /v1/keysx /v1/filtersx /v1/filters/../admin";
        let mut api = Api::default();
        api.add("/v1/filters/").unwrap();
        for path in others.split_whitespace() {
            assert!(!ApiPath::parse(path).is_some_and(|path| api.has(&path)), "{path}");
        }
    }
}
