//! What a `Host` header may hold.

/// Whether `text` is a host and perhaps a port (RFC 9110, section 7.2).
pub(super) fn is_valid(text: &[u8]) -> bool {
    let in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_~%!$&'()*+,;=".contains(byte);
    let (host_len, rest) = match text {
        [b'[', literal @ ..] => {
            let len = literal
                .iter()
                .take_while(|&byte| in_name(byte) || *byte == b':')
                .count();
            (len, literal[len..].strip_prefix(b"]"))
        }
        _ => {
            let len = text.iter().take_while(|byte| in_name(byte)).count();
            (len, Some(&text[len..]))
        }
    };
    match rest {
        Some([]) => host_len > 0,
        Some([b':', port @ ..]) => host_len > 0 && port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}
