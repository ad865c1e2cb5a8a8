use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::pki::Leaf;
use super::{Ca, RUNTIME, free_port, listen_on};

/// A stand-in cloud over TLS, in HTTP/1.1 or 2, that keeps every whole request that it gets.
pub struct Cloud {
    pub port: u16,
    state: Arc<State>,
    serving: Mutex<Option<AbortOnDropHandle<()>>>,
}

type Handler = Arc<dyn Fn(&Seen) -> Response<Bytes> + Send + Sync>;

struct State {
    seen: Mutex<Vec<Seen>>,
    handler: Mutex<Handler>,
}

#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub authority: Option<String>,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub connection: usize,
    pub had_certificate: bool,
    /// The status that it was answered with.
    pub answered: u16,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        assert!(self.headers.get_all(name).iter().count() <= 1, "more than one {name}");
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// A `Duration` among an answer's extensions delays it, and a `HeaderMap` there is its trailers.
pub fn reply(status: u16, body: impl Into<Bytes>) -> Response<Bytes> {
    Response::builder().status(status).body(body.into()).unwrap()
}

pub fn reply_with(status: u16, header: &str, body: impl Into<Bytes>) -> Response<Bytes> {
    let (name, value) = header.split_once(": ").unwrap();
    Response::builder().status(status).header(name, value).body(body.into()).unwrap()
}

impl Cloud {
    /// Answers 207, or as the request's `X-Want-Status` and `X-Want-Delay` (in ms) ask.
    pub fn start() -> Self {
        let usual = |seen: &Seen| {
            let wish = |name| seen.header(name).map(|value| value.parse::<u16>().unwrap());
            let mut answer = reply(wish("x-want-status").unwrap_or(207), r#"{"rejected_count":0}"#);
            answer.extensions_mut().insert(Duration::from_millis(wish("x-want-delay").unwrap_or(0).into()));
            answer
        };
        let state = Arc::new(State { seen: Mutex::default(), handler: Mutex::new(Arc::new(usual)) });
        let cloud = Self { port: free_port(), state, serving: Mutex::default() };
        cloud.up();
        cloud
    }

    pub fn url(&self) -> String {
        format!("https://localhost:{}", self.port)
    }

    pub fn answer_with(&self, handler: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static) {
        *self.state.handler.lock() = Arc::new(handler);
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().clone()
    }

    pub fn bodies(&self) -> Vec<String> {
        self.seen().iter().map(|seen| String::from_utf8_lossy(&seen.body).into()).collect()
    }

    /// The bodies that were answered with 207, duplicates too, sorted.
    pub fn stored(&self) -> Vec<String> {
        let stored = self.seen().into_iter().filter(|seen| seen.answered == 207);
        let mut bodies: Vec<_> =
            stored.map(|seen| String::from_utf8_lossy(&seen.body).into_owned()).collect();
        bodies.sort();
        bodies
    }

    pub fn count(&self) -> usize {
        self.state.seen.lock().len()
    }

    #[track_caller]
    pub fn last(&self) -> Seen {
        self.state.seen.lock().last().expect("the cloud saw nothing").clone()
    }

    /// Refuses connections, and cuts those that are open.
    pub fn down(&self) {
        if let Some(serving) = self.serving.lock().take() {
            serving.abort();
            let _ = RUNTIME.block_on(serving);
        }
    }

    pub fn up(&self) {
        self.up_with(&Ca::usual().leaf());
    }

    pub fn up_with(&self, certificate: &Leaf) {
        self.down();
        let listener = listen_on(self.port);
        listener.set_nonblocking(true).unwrap();
        let (tls, state) = (TlsAcceptor::from(Arc::new(certificate.server())), self.state.clone());
        *self.serving.lock() = Some(AbortOnDropHandle::new(RUNTIME.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            let mut connections = JoinSet::new();
            for number in 0.. {
                let (socket, _) = listener.accept().await.unwrap();
                socket.set_nodelay(true).unwrap();
                connections.spawn(serve(socket, tls.clone(), state.clone(), number));
            }
        })));
    }
}

async fn serve(socket: tokio::net::TcpStream, tls: TlsAcceptor, state: Arc<State>, connection: usize) {
    let Ok(stream) = tls.accept(socket).await else { return };
    let session = stream.get_ref().1;
    let (is_http2, had_certificate) =
        (session.alpn_protocol() == Some(b"h2"), session.peer_certificates().is_some());
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let state = state.clone();
        async move {
            let (head, body) = request.into_parts();
            let seen = Seen {
                method: head.method.to_string(),
                target: head.uri.path_and_query().unwrap().to_string(),
                authority: head.uri.authority().map(ToString::to_string),
                version: head.version,
                headers: head.headers,
                body: body.collect().await?.to_bytes(),
                connection,
                had_certificate,
                answered: 0,
            };
            let handler = state.handler.lock().clone();
            let answer = handler(&seen);
            state.seen.lock().push(Seen { answered: answer.status().as_u16(), ..seen });
            if let Some(delay) = answer.extensions().get::<Duration>().filter(|delay| !delay.is_zero()) {
                tokio::time::sleep(*delay).await;
            }
            let trailers = answer.extensions().get::<HeaderMap>().cloned();
            hyper::Result::Ok(answer.map(|body| match trailers {
                Some(trailers) => {
                    Either::Left(Full::new(body).with_trailers(std::future::ready(Some(Ok(trailers)))))
                }
                None => Either::Right(Full::new(body)),
            }))
        }
    });
    let _ = match is_http2 {
        true => {
            http2::Builder::new(TokioExecutor::new())
                .max_header_list_size(64 << 10)
                .serve_connection(TokioIo::new(stream), service)
                .await
        }
        false => http1::Builder::new().serve_connection(TokioIo::new(stream), service).await,
    };
}

/// A plain TCP server that does whatever `script` does with each connection. Returns its URL.
pub fn scripted(script: impl Fn(&mut Scripted) + Send + Sync + 'static) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, script) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(script));
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let script = script.clone();
            std::thread::spawn(move || script(&mut Scripted(BufReader::new(socket))));
        }
    });
    url
}

pub struct Scripted(pub BufReader<TcpStream>);

impl Scripted {
    /// The next request's head; empty once the connection has closed.
    pub fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") && self.0.read_line(&mut head).is_ok_and(|count| count > 0) {}
        head
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        std::io::Write::write_all(self.0.get_mut(), bytes.as_ref()).is_ok()
    }

    pub fn wait_for_close(&mut self) {
        let _ = std::io::copy(&mut self.0, &mut std::io::sink());
    }
}
