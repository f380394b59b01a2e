//! Frames, and the reading end of a stream.
//!
//! A frame is a header of 8 bytes (the payload's length as a `u32`, then the connection's format and the group
//! as `u16`s, all little-endian) and a payload of one or more messages.

use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dsm_consistency::Format;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::GROUP;
use crate::codec::{self, DecodeError};

/// The longest payload. It holds the largest write with room to spare.
pub const MAX_FRAME: usize = 4 << 20;

pub(crate) const HEADER: usize = 8;
const READ_AHEAD: usize = 16 << 10;
/// A buffer grows by up to this many times what it holds, so that a large frame is seldom copied.
const GROWTH: usize = 16;

pub(crate) fn header(payload: usize, format: Format) -> [u8; HEADER] {
    (payload as u64 | u64::from(format.0) << 32 | u64::from(GROUP) << 48).to_le_bytes()
}

fn payload_length(header: [u8; HEADER]) -> Result<usize, FrameError> {
    let header = u64::from_le_bytes(header);
    let length = header as u32 as usize;
    let format = Format((header >> 32) as u16);
    let group = (header >> 48) as u16;
    if !format.is_known() {
        Err(FrameError::Format(format))
    } else if group != GROUP {
        Err(FrameError::Group(group))
    } else if !(1..=MAX_FRAME).contains(&length) {
        Err(FrameError::Length(length))
    } else {
        Ok(length)
    }
}

/// Why no more messages can be read from a stream.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    /// The stream or its connection has ended.
    #[error("the connection has ended")]
    Ended,
    /// The header gives an impossible length.
    #[error(
        "a frame of {0} bytes is outside the limit of 1 to {MAX_FRAME}; use the dsm client library"
    )]
    Length(usize),
    /// The frame is of another format.
    #[error(
        "a frame has format {0}, and this release speaks 1 to {latest}; run the same release at both ends", latest = Format::LATEST
    )]
    Format(Format),
    /// The header's group field, which is a constant, has another value.
    #[error("a frame's group field is {0}, and must be {GROUP}; run the same release at both ends")]
    Group(u16),
    /// The payload is not a run of messages.
    #[error("a frame is malformed ({0}); run the same release at both ends")]
    Malformed(#[from] DecodeError),
    /// The connection's streams hold more than their [`Allowance`].
    #[error(
        "requests that wait or are half sent hold over {0} bytes; send fewer large ones at once, or raise `limits.queued_bytes`"
    )]
    Flood(usize),
}

/// The bytes that several inboxes may hold between them.
///
/// Past it they fail. They could not wait instead: unread streams would use up the connection's
/// window, and then the frames that hold the allowance could never be finished.
#[derive(Debug)]
pub struct Allowance {
    limit: usize,
    held: AtomicUsize,
}

impl Allowance {
    /// One of `limit` bytes.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, held: AtomicUsize::new(0) })
    }
}

/// One inbox's part of an [`Allowance`].
#[derive(Debug)]
struct Share {
    allowance: Arc<Allowance>,
    bytes: usize,
}

impl Share {
    fn resize(&mut self, bytes: usize) -> Result<(), FrameError> {
        let (Allowance { limit, held }, before) =
            (&*self.allowance, std::mem::replace(&mut self.bytes, bytes));
        let others = held.fetch_sub(before, Ordering::Relaxed) - before;
        held.fetch_add(bytes, Ordering::Relaxed);
        if others + bytes > *limit { Err(FrameError::Flood(*limit)) } else { Ok(()) }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.resize(0).ok();
    }
}

/// Reads messages of one type from a stream.
#[derive(Debug)]
pub struct Inbox<T, R = quinn::RecvStream> {
    stream: R,
    buffer: Vec<u8>,
    /// `buffer[at..frame_end]` is the part of a whole frame that has not been decoded yet.
    at: usize,
    frame_end: usize,
    received: u64,
    share: Option<Share>,
    message: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned, R: AsyncRead + Unpin> Inbox<T, R> {
    /// Starts at a frame boundary.
    pub fn new(stream: R) -> Self {
        Self {
            stream,
            buffer: Vec::new(),
            at: 0,
            frame_end: 0,
            received: 0,
            share: None,
            message: PhantomData,
        }
    }

    /// As [`Inbox::new`], and what it holds counts against `allowance`.
    pub fn within(stream: R, allowance: Arc<Allowance>) -> Self {
        Self { share: Some(Share { allowance, bytes: 0 }), ..Self::new(stream) }
    }

    /// Goes on with messages of another type.
    pub fn cast<U>(self) -> Inbox<U, R> {
        let Self { stream, buffer, at, frame_end, received, share, .. } = self;
        Inbox { stream, buffer, at, frame_end, received, share, message: PhantomData }
    }

    /// How many bytes have arrived since this was last asked.
    pub fn take_received(&mut self) -> u64 {
        std::mem::take(&mut self.received)
    }

    /// The next message. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<T, FrameError> {
        while self.at == self.frame_end && !self.enter_frame()? {
            self.fill().await?;
        }
        let (message, used) = codec::decode_prefix(&self.buffer[self.at..self.frame_end])?;
        self.at += used;
        Ok(message)
    }

    fn enter_frame(&mut self) -> Result<bool, FrameError> {
        let Some((header, rest)) = self.buffer[self.at..].split_first_chunk() else {
            return Ok(false);
        };
        let length = payload_length(*header)?;
        if rest.len() >= length {
            self.at += HEADER;
            self.frame_end = self.at + length;
        }
        Ok(rest.len() >= length)
    }

    /// The buffer grows with the bytes that arrive, not with the length that a header claims. It takes
    /// little beyond the frame's end, since that has to be moved to the front afterwards.
    async fn fill(&mut self) -> Result<(), FrameError> {
        self.buffer.drain(..self.at);
        (self.at, self.frame_end) = (0, 0);
        if self.buffer.is_empty() {
            self.buffer.shrink_to(4 * READ_AHEAD);
        }
        self.count_buffer()?;
        let held = self.buffer.len();
        let length = self.buffer.first_chunk().map_or(Ok(0), |header| payload_length(*header))?;
        let wanted = (HEADER + length).saturating_sub(held) + READ_AHEAD;
        if self.buffer.capacity() - held < READ_AHEAD {
            self.buffer.reserve_exact(wanted.min(READ_AHEAD + GROWTH * held));
        }
        match (&mut self.stream).take(wanted as u64).read_buf(&mut self.buffer).await {
            Ok(0) | Err(_) => Err(FrameError::Ended),
            Ok(count) => {
                self.received += count as u64;
                self.count_buffer()
            }
        }
    }

    fn count_buffer(&mut self) -> Result<(), FrameError> {
        self.share.as_mut().map_or(Ok(()), |share| share.resize(self.buffer.len()))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::Envelope;

    fn read_all<T: DeserializeOwned>(bytes: &[u8]) -> (Vec<T>, FrameError) {
        let (mut inbox, mut messages) = (Inbox::new(bytes), Vec::new());
        loop {
            match inbox.next().now_or_never().unwrap() {
                Ok(message) => messages.push(message),
                Err(error) => return (messages, error),
            }
        }
    }

    fn frame(payload: &[u8]) -> Vec<u8> {
        [&header(payload.len(), Format::V1)[..], payload].concat()
    }

    #[test]
    fn a_bad_header_is_refused_before_its_payload_arrives() {
        assert!(matches!(
            read_all::<u8>(&header(MAX_FRAME + 1, Format::V2)).1,
            FrameError::Length(_)
        ));
        assert!(matches!(
            read_all::<u8>(&[1, 0, 0, 0, 9, 0, 0, 0]).1,
            FrameError::Format(Format(9))
        ));
        assert!(matches!(read_all::<u8>(&[1, 0, 0, 0, 1, 0, 3, 0]).1, FrameError::Group(3)));
    }

    #[test]
    fn a_length_field_cannot_demand_memory() {
        let payload = codec::encode(&u64::MAX);
        assert!(matches!(read_all::<bytes::Bytes>(&frame(&payload)).1, FrameError::Malformed(_)));
    }

    proptest! {
        #[test]
        fn messages_come_out_as_they_went_in(frames in vec(vec(vec(any::<u8>(), 0..9000), 1..4), 0..4)) {
            let payload = |messages: &Vec<Vec<u8>>| messages.iter().flat_map(codec::encode).collect::<Vec<_>>();
            let bytes: Vec<u8> = frames.iter().flat_map(|messages| frame(&payload(messages))).collect();
            prop_assert_eq!(read_all::<Vec<u8>>(&bytes).0, frames.concat());
        }

        #[test]
        fn any_payload_gives_requests_or_an_error(payload in vec(prop_oneof![0..24u8, any::<u8>()], 1..64)) {
            let (requests, error) = read_all::<Envelope>(&frame(&payload));
            prop_assert!(matches!(error, FrameError::Malformed(_)) || !requests.is_empty());
        }
    }
}
