//! Default paths and path matching (§5.1.4).

/// Returns the path of a cookie that names none: the request's path up to its last slash.
pub(super) fn default_path(request_path: &[u8]) -> &[u8] {
    match request_path.iter().rposition(|&byte| byte == b'/') {
        Some(last @ 1..) if request_path.starts_with(b"/") => &request_path[..last],
        _ => b"/",
    }
}

/// True if `request_path` is `cookie_path`, or lies below `cookie_path`.
pub(crate) fn path_matches(request_path: &[u8], cookie_path: &[u8]) -> bool {
    request_path.strip_prefix(cookie_path).is_some_and(|rest| {
        rest.is_empty() || cookie_path.ends_with(b"/") || rest.starts_with(b"/")
    })
}
