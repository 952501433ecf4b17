//! Finding the boundaries between messages in a gRPC, gRPC-Web or Connect stream.

/// Follows a stream of messages, each one a flags byte, a 32-bit length and that many bytes.
///
/// A final status can only follow a whole message. In the body it would be read as the rest of that
/// message, and in trailers it would be lost to the client's own error about the message.
#[derive(Debug, Default)]
pub(crate) struct Envelopes {
    prefix: [u8; 5],
    prefix_len: u8,
    payload_left: u32,
    ended: bool,
}

/// The flag of gRPC-Web's trailers.
pub(super) const TRAILERS: u8 = 0x80;
/// The flag of Connect's end-of-stream message.
pub(super) const END_STREAM: u8 = 0x02;

impl Envelopes {
    pub(crate) fn advance(&mut self, mut data: &[u8]) {
        loop {
            let skipped = data.len().min(self.payload_left as usize);
            self.payload_left -= skipped as u32;
            let Some((byte, rest)) = data[skipped..].split_first() else {
                return;
            };
            data = rest;
            self.prefix[usize::from(self.prefix_len)] = *byte;
            self.prefix_len += 1;
            if self.prefix_len == 5 {
                let [flags, length @ ..] = self.prefix;
                self.ended |= flags & (TRAILERS | END_STREAM) != 0;
                self.payload_left = u32::from_be_bytes(length);
                self.prefix_len = 0;
            }
        }
    }

    /// Whether a final status can follow what has gone by.
    pub(crate) fn can_end(&self) -> bool {
        self.prefix_len == 0 && self.payload_left == 0 && !self.ended
    }
}

pub(super) fn wrap(flags: u8, payload: &[u8]) -> Vec<u8> {
    [&[flags][..], &(payload.len() as u32).to_be_bytes(), payload].concat()
}
