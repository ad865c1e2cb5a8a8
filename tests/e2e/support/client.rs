use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, Socket, Type};

use super::{Ca, PATIENCE, RUNTIME, Value};

/// An HTTP/1.1 request from its first line's method and target, and whole header lines.
pub fn request(line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Vec<u8> {
    let (body, headers) =
        (body.as_ref(), headers.iter().flat_map(|header| [*header, "\r\n"]).collect::<String>());
    let length = if body.is_empty() { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    [format!("{line} HTTP/1.1\r\nHost: gateway.test\r\n{headers}{length}\r\n").as_bytes(), body].concat()
}

/// The same, with the body as one chunk.
pub fn chunked(line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Vec<u8> {
    let head = request(line, &[headers, &["Transfer-Encoding: chunked"]].concat(), "");
    let size = format!("{:x}\r\n", body.as_ref().len());
    [&head, size.as_bytes(), body.as_ref(), b"\r\n0\r\n\r\n"].concat()
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// As they were spelled on the wire.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| &**value)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.text()))
    }

    /// The status, and the gateway's code if the answer is its own: "207" or "401 invalid_key".
    pub fn verdict(&self) -> String {
        format!("{} {}", self.status, self.header("X-Tollgate-Error").unwrap_or_default()).trim().into()
    }
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// Sends exactly the bytes that it is given.
pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    pub tcp: TcpStream,
}

impl Client {
    /// `from` is the last byte of the loopback address that it comes from.
    pub fn open(port: u16, from: u8, tls: Option<ClientConfig>) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        if from != 1 {
            socket.bind(&SocketAddr::from(([127, 0, 0, from], 0)).into())?;
        }
        socket.connect(&SocketAddr::from(([127, 0, 0, 1], port)).into())?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_tcp_nodelay(true)?;
        let tcp = TcpStream::from(socket);
        let stream: Box<dyn Stream> = match tls {
            // An IP address, so that no SNI is sent: that is how agents dial a box.
            Some(tls) => Box::new(StreamOwned::new(
                ClientConnection::new(tls.into(), "127.0.0.1".try_into().unwrap()).unwrap(),
                tcp.try_clone()?,
            )),
            None => Box::new(tcp.try_clone()?),
        };
        Ok(Self { stream: BufReader::new(stream), tcp })
    }

    pub fn plain(port: u16) -> Self {
        Self::open(port, 1, None).unwrap()
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes.as_ref())?;
        self.stream.get_mut().flush()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).unwrap();
        self
    }

    pub fn try_ask(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<Answer> {
        self.try_send(bytes)?;
        self.try_answer()
    }

    #[track_caller]
    pub fn ask(&mut self, bytes: impl AsRef<[u8]>) -> Answer {
        self.try_ask(bytes).unwrap()
    }

    #[track_caller]
    pub fn answer(&mut self) -> Answer {
        self.try_answer().unwrap()
    }

    pub fn stop_sending(&mut self) -> &mut Self {
        self.tcp.shutdown(Shutdown::Write).unwrap();
        self
    }

    /// An answer whose body is left unread.
    pub fn head(&mut self) -> io::Result<Answer> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.extend(self.line()?.bytes());
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Response::new(&mut headers);
        parsed.parse(&head).map_err(io::Error::other)?;
        let headers = parsed
            .headers
            .iter()
            .map(|header| (header.name.into(), String::from_utf8_lossy(header.value).into()));
        Ok(Answer { status: parsed.code.unwrap(), headers: headers.collect(), body: Vec::new() })
    }

    pub fn try_answer(&mut self) -> io::Result<Answer> {
        let mut answer = self.head()?;
        if let Some(length) = answer.header("Content-Length") {
            answer.body = self.bytes(length.parse().unwrap())?;
        } else if answer.header("Transfer-Encoding").is_some() {
            while let length @ 1.. = usize::from_str_radix(self.line()?.trim(), 16).unwrap() {
                answer.body.extend(self.bytes(length)?);
                self.line()?;
            }
            while self.line()? != "\r\n" {}
        } else if !matches!(answer.status, 100..200 | 204 | 304) {
            self.stream.read_to_end(&mut answer.body)?;
        }
        Ok(answer)
    }

    pub fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Waits for the other side to close, ignoring whatever it sends first.
    pub fn is_closed(&mut self) -> bool {
        !io::copy(&mut self.stream, &mut io::sink())
            .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        if self.stream.read_line(&mut line)? == 0 {
            Err(io::ErrorKind::UnexpectedEof.into())
        } else {
            Ok(line)
        }
    }
}

pub struct Http2(hyper::client::conn::http2::SendRequest<Full<Bytes>>);

impl Http2 {
    pub async fn tls(port: u16) -> tokio_rustls::client::TlsStream<tokio::net::TcpStream> {
        let mut config = Ca::usual().client(None);
        config.alpn_protocols = vec![b"h2".into()];
        let tcp = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        tokio_rustls::TlsConnector::from(Arc::new(config))
            .connect("localhost".try_into().unwrap(), tcp)
            .await
            .unwrap()
    }

    pub fn open(port: u16) -> Self {
        RUNTIME.block_on(async {
            let io = TokioIo::new(Self::tls(port).await);
            let (sender, connection) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
            tokio::spawn(connection);
            Self(sender)
        })
    }

    /// Trailers are listed among the answer's headers.
    pub fn ask(&mut self, line: &str, headers: &[&str], body: impl Into<Bytes>) -> Answer {
        let (method, target) = line.split_once(' ').unwrap();
        let request = http::Request::builder().method(method).uri(format!("https://gateway.test{target}"));
        let pairs = headers.iter().map(|header| header.split_once(": ").unwrap());
        let request = pairs.fold(request, |request, (name, value)| request.header(name, value));
        RUNTIME.block_on(async {
            let (head, body) = self
                .0
                .send_request(request.body(Full::new(body.into())).unwrap())
                .await
                .unwrap()
                .into_parts();
            let body = body.collect().await.unwrap();
            let trailers = body.trailers().cloned().unwrap_or_default();
            let headers = head
                .headers
                .iter()
                .chain(&trailers)
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
            Answer { status: head.status.as_u16(), headers: headers.collect(), body: body.to_bytes().into() }
        })
    }
}
