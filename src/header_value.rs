//! Comparing and keeping the values of header fields.

use http::HeaderValue;

/// Whether a `Content-Type` is `media_type`, whatever its case or parameters.
pub fn is_media_type(value: &HeaderValue, media_type: &str) -> bool {
    let essence = value.as_bytes().split(|&byte| byte == b';').next().unwrap_or_default();
    essence.trim_ascii().eq_ignore_ascii_case(media_type.as_bytes())
}

/// A copy with bytes of its own, for a cache or an HPACK table. A clone would keep a whole read
/// buffer alive there.
pub fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}
