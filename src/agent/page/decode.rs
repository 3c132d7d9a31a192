//! Decompresses a body so that it can be examined. The client still gets the original bytes.

use std::io::Read;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

/// The largest window that HTTP allows zstd (RFC 9659).
const MAX_ZSTD_WINDOW: u64 = 8 << 20;

/// Undoes the Content-Encoding of `body`, and returns at most `limit` bytes.
///
/// A truncated body gives as much as can be decoded. An unknown coding gives an empty body.
pub(crate) fn decompress(headers: &HeaderMap, body: Bytes, limit: usize) -> Bytes {
    let Some(coding) = headers.get(CONTENT_ENCODING) else {
        return body.slice(..body.len().min(limit));
    };
    let input = &body[..];
    let reader: Box<dyn Read> = match &coding.as_bytes().trim_ascii().to_ascii_lowercase()[..] {
        b"gzip" | b"x-gzip" => Box::new(flate2::read::MultiGzDecoder::new(input)),
        // Some servers leave out zlib's header, whose first byte has 8 in its low four bits.
        b"deflate" if input.first().is_some_and(|byte| byte & 0x0F == 8) => {
            Box::new(flate2::read::ZlibDecoder::new(input))
        }
        b"deflate" => Box::new(flate2::read::DeflateDecoder::new(input)),
        // This byte asks for a window of up to 1 GiB, which RFC 7932 does not allow.
        b"br" if input.first() == Some(&0x11) => return Bytes::new(),
        b"br" => Box::new(brotli_decompressor::Decompressor::new(input, 4096)),
        b"zstd" => {
            match ruzstd::decoding::StreamingDecoder::new_with_max_window_size(
                input,
                MAX_ZSTD_WINDOW,
            ) {
                Ok(reader) => Box::new(reader),
                Err(_) => return Bytes::new(),
            }
        }
        b"" | b"identity" | b"none" | b"utf-8" => Box::new(input),
        _ => return Bytes::new(),
    };
    let mut plain = Vec::new();
    // After an error, `plain` holds what was decoded up to there.
    reader.take(limit as u64).read_to_end(&mut plain).ok();
    plain.into()
}
