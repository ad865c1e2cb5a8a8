//! A TCP stream that spares TLS some system calls.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::net::meter::{Meter, Recorder};

/// rustls asks for no more than this at a time.
const SMALL_READ: usize = 4096;
const LARGE_READ: usize = 32 * 1024;

pub struct Tcp {
    /// First, so that it is dropped while the stream is still open.
    recorder: Option<Recorder>,
    pub stream: TcpStream,
    /// Whether the last read was large, so that the next likely is.
    reads_ahead: bool,
    ahead: BytesMut,
}

impl From<TcpStream> for Tcp {
    fn from(stream: TcpStream) -> Self {
        Self { recorder: None, stream, reads_ahead: false, ahead: BytesMut::new() }
    }
}

impl Tcp {
    pub fn metered(stream: TcpStream) -> (Self, Arc<Meter>) {
        let recorder = Recorder::new(&stream);
        let meter = recorder.0.clone();
        (Self { recorder: Some(recorder), ..Self::from(stream) }, meter)
    }

    fn note_read(&mut self, count: usize) {
        self.reads_ahead = count >= SMALL_READ;
        if let Some(recorder) = &self.recorder {
            recorder.note_read(count);
        }
    }

    fn note_write(&self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Some(recorder) = &self.recorder {
            recorder.note_write(&outcome);
        }
        outcome
    }
}

impl AsyncRead for Tcp {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.ahead.is_empty() {
            if !this.reads_ahead {
                let before = buf.filled().len();
                ready!(Pin::new(&mut this.stream).poll_read(cx, buf))?;
                this.note_read(buf.filled().len() - before);
                return Poll::Ready(Ok(()));
            }
            ready!(this.stream.poll_read_ready(cx))?;
            let mut ahead = BytesMut::with_capacity(LARGE_READ);
            let count = ready!(std::pin::pin!(this.stream.read_buf(&mut ahead)).poll(cx))?;
            this.note_read(count);
            this.ahead = ahead;
        }
        let count = this.ahead.len().min(buf.remaining());
        buf.put_slice(&this.ahead[..count]);
        this.ahead.advance(count);
        if this.ahead.is_empty() {
            // An idle connection keeps no buffer.
            this.ahead = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note_write(outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match parts {
            // `send` takes a shorter way through the kernel than `writev`.
            [only] => self.poll_write(cx, only),
            _ => {
                let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
                self.note_write(outcome)
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// A connection with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {
    fn tcp(&self) -> &TcpStream;
}

impl Socket for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Socket for Tcp {
    fn tcp(&self) -> &TcpStream {
        &self.stream
    }
}

impl Socket for tokio_rustls::server::TlsStream<Tcp> {
    fn tcp(&self) -> &TcpStream {
        &self.get_ref().0.stream
    }
}

impl Socket for tokio_rustls::client::TlsStream<Tcp> {
    fn tcp(&self) -> &TcpStream {
        &self.get_ref().0.stream
    }
}
