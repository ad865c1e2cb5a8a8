//! Every wait ends, an answer cuts no upload, and there is one retry: for each protocol on either side, each size of
//! body, and each thing that a cloud may do.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Method, Request, Response};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::{client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, watch};

use crate::support::*;

/// The gateway's timeouts on both sides. A trickle of `DROPS` lasts longer.
const TIMEOUT: &str = "3s";
const DROPS: usize = 16;
const BETWEEN_DROPS: Duration = Duration::from_millis(250);
const SMALL: usize = 1000;
const LARGE: usize = 1_500_000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Protocol {
    Http1,
    Http2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Conduct {
    AnswersEarly,
    Stalls,
    Resets,
    Streams,
    Closes,
}

#[derive(Clone, Copy, Debug)]
struct Cell {
    agent: Protocol,
    cloud: Protocol,
    size: usize,
    conduct: Conduct,
}

/// What a cell's cloud has seen, and what it is told.
#[derive(Default)]
struct Witness {
    requests: AtomicUsize,
    received: watch::Sender<usize>,
    may_go_on: Notify,
    /// Exchanges that the gateway has let go of.
    ended: watch::Sender<usize>,
}

#[test]
fn the_laws_hold_whatever_the_cloud_does() {
    use Conduct::*;
    let site = Site::new(&format!("input.stall_timeout = '{TIMEOUT}'"));
    site.set("/listeners/0", json!({ "cert_file": null, "key_file": null, "plaintext": true }));
    site.set("", json!({ "routes": null, "upstreams": null }));
    let mut cells = Vec::new();
    for agent in [Protocol::Http1, Protocol::Http2] {
        for cloud in [Protocol::Http1, Protocol::Http2] {
            for size in [SMALL, LARGE] {
                for conduct in [AnswersEarly, Stalls, Resets, Streams, Closes] {
                    let cell = Cell { agent, cloud, size, conduct };
                    cells.push((cell, add_cloud(&site, cell)));
                }
            }
        }
    }
    let gateway = site.start();
    let outcomes = RUNTIME.block_on(async {
        let run = |(cell, witness): (Cell, Arc<Witness>)| {
            let checked = tokio::time::timeout(PATIENCE, check(cell, gateway.port, witness));
            tokio::spawn(checked).map(move |outcome| (cell, outcome))
        };
        join_all(cells.into_iter().map(run)).await
    });
    let broken: Vec<_> = outcomes.iter().filter(|(_, outcome)| !matches!(outcome, Ok(Ok(())))).collect();
    assert!(broken.is_empty(), "{broken:#?}");
}

async fn check(cell: Cell, port: u16, witness: Arc<Witness>) {
    let mut received = witness.received.subscribe();
    let mut agent = Agent::connect(cell, port).await;
    // A large body is held back in part, which shows that the answer does not wait for it.
    let held = if cell.size == LARGE { DROPS + 1 } else { 0 };
    match cell.conduct {
        Conduct::AnswersEarly => {
            let (body, answer) = agent.send(Method::POST, cell.size - held).await;
            assert_eq!(answer.status(), 202);
            assert_eq!(answer.collect().await.unwrap().to_bytes(), "early");
            witness.may_go_on.notify_one();
            trickle(&body, held).await;
            received.wait_for(|count| *count == cell.size).await.unwrap();
        }
        Conduct::Stalls => {
            let (_body, answer) = agent.send(Method::PUT, cell.size).await;
            assert_eq!(answer.status(), 504);
            witness.may_go_on.notify_one();
            witness.ended.subscribe().wait_for(|count| *count == 1).await.unwrap();
        }
        Conduct::Streams => {
            let (body, answer) = agent.send(Method::POST, cell.size - held).await;
            let mut answer = answer.into_body();
            // Each side in turn is silent for longer than the timeout, while the other moves.
            trickle(&body, held.saturating_sub(1)).await;
            witness.may_go_on.notify_one();
            read(&mut answer, DROPS).await;
            trickle(&body, held.min(1)).await;
            assert_eq!(answer.collect().await.unwrap().to_bytes(), "end");
            assert_eq!(*received.borrow(), cell.size);
        }
        Conduct::Resets | Conduct::Closes => {
            for (method, most) in [(Method::POST, 1), (Method::PUT, 2)] {
                let mut agent = Agent::connect(cell, port).await;
                agent.warm_up().await;
                assert_eq!(agent.send(method.clone(), cell.size).await.1.status(), 502);
                let tries = witness.requests.swap(0, Relaxed);
                assert!((1..=most).contains(&tries), "{method} was sent {tries} times");
            }
            return;
        }
    }
    assert_eq!(witness.requests.load(Relaxed), 1);
}

type Feed = UnboundedSender<Bytes>;
type Fed = BoxBody<Bytes, Infallible>;

/// A body that ends when its feed is dropped, or after `length` bytes.
fn fed_body(length: usize) -> (Feed, Fed) {
    let (feed, pieces) = unbounded_channel::<Bytes>();
    let frames = futures_util::stream::unfold((pieces, length), async |(mut pieces, left)| {
        let piece = if left == 0 { None } else { pieces.recv().await }?;
        let left = left - piece.len();
        Some((Ok(Frame::data(piece)), (pieces, left)))
    });
    (feed, StreamBody::new(frames).boxed())
}

fn whole(text: &'static str) -> Fed {
    http_body_util::Full::from(text).boxed()
}

async fn trickle(feed: &Feed, drops: usize) {
    for _ in 0..drops {
        tokio::time::sleep(BETWEEN_DROPS).await;
        feed.send("x".into()).unwrap();
    }
}

async fn read(body: &mut Incoming, mut length: usize) {
    while length > 0 {
        length -= body.frame().await.unwrap().unwrap().into_data().unwrap().len();
    }
}

impl Cell {
    fn name(self) -> String {
        format!("{:?}-{:?}-{}-{:?}", self.agent, self.cloud, self.size, self.conduct).to_lowercase()
    }
}

struct Agent {
    cell: Cell,
    sender: Sender,
}

enum Sender {
    Http1(client::conn::http1::SendRequest<Fed>),
    Http2(client::conn::http2::SendRequest<Fed>),
}

impl Agent {
    async fn connect(cell: Cell, port: u16) -> Self {
        let io = TokioIo::new(TcpStream::connect(("127.0.0.1", port)).await.unwrap());
        let sender = if cell.agent == Protocol::Http1 {
            let (sender, connection) = client::conn::http1::handshake(io).await.unwrap();
            tokio::spawn(connection);
            Sender::Http1(sender)
        } else {
            let (sender, connection) =
                client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
            tokio::spawn(connection);
            Sender::Http2(sender)
        };
        Self { cell, sender }
    }

    /// Only a request on a connection that has served before may be repeated.
    async fn warm_up(&mut self) {
        self.ask(Method::GET, 0, whole("")).await.collect().await.unwrap();
    }

    /// Sends the start of the cell's body, and waits for the head of the answer.
    async fn send(&mut self, method: Method, start: usize) -> (Feed, Response<Incoming>) {
        let (feed, body) = fed_body(self.cell.size);
        feed.send(noise(start).into()).unwrap();
        (feed, self.ask(method, self.cell.size, body).await)
    }

    async fn ask(&mut self, method: Method, length: usize, body: Fed) -> Response<Incoming> {
        let (name, key) = KEY.split_once(": ").unwrap();
        let request =
            Request::builder().method(method).uri(format!("http://gateway.test/{}", self.cell.name()));
        let request =
            request.header("host", "gateway.test").header(name, key).header("content-length", length);
        let request = request.body(body).unwrap();
        match &mut self.sender {
            Sender::Http1(sender) => {
                sender.ready().await.unwrap();
                sender.send_request(request).await.unwrap()
            }
            Sender::Http2(sender) => sender.send_request(request).await.unwrap(),
        }
    }
}

/// Gives the cell a cloud, an upstream and a route of its own.
fn add_cloud(site: &Site, cell: Cell) -> Arc<Witness> {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let upstream = json!({
        "url": format!("http://{}", listener.local_addr().unwrap()),
        "protocol": format!("{:?}", cell.cloud).to_lowercase(),
        "timeout": TIMEOUT,
        "ping_interval": "1s",
    });
    let route = json!({ "path": format!("/{}", cell.name()), "keys": {}, "upstream": cell.name() });
    site.set("", json!({ "upstreams": { cell.name(): upstream }, "routes": [route] }));
    let witness = Arc::<Witness>::default();
    let shared = witness.clone();
    RUNTIME.spawn(async move {
        loop {
            tokio::spawn(serve(cell, listener.accept().await.unwrap().0, shared.clone()));
        }
    });
    witness
}

async fn serve(cell: Cell, socket: TcpStream, witness: Arc<Witness>) {
    if cell.conduct == Conduct::Resets {
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
    }
    let hang_up = Arc::new(Notify::new());
    let service =
        hyper::service::service_fn(|request| answer(cell, request, witness.clone(), hang_up.clone()));
    let io = TokioIo::new(socket);
    let mut http2 = server::conn::http2::Builder::new(TokioExecutor::new());
    let serving = match cell.cloud {
        Protocol::Http1 => server::conn::http1::Builder::new().serve_connection(io, service).left_future(),
        Protocol::Http2 => {
            http2.initial_stream_window_size(65_535).serve_connection(io, service).right_future()
        }
    };
    tokio::select! {
        _ = serving => {}
        () = hang_up.notified() => {}
    }
}

async fn answer(
    cell: Cell,
    request: Request<Incoming>,
    witness: Arc<Witness>,
    hang_up: Arc<Notify>,
) -> Result<Response<Fed>, &'static str> {
    if request.method() == Method::GET {
        return Ok(Response::new(whole("")));
    }
    witness.requests.fetch_add(1, Relaxed);
    let counted = witness.clone();
    let read_all = async move {
        let mut body = request.into_body();
        while let Some(frame) = body.frame().await.transpose().map_err(|_| "the body was cut off")? {
            counted.received.send_modify(|count| *count += frame.data_ref().map_or(0, Bytes::len));
        }
        Ok::<_, &str>(())
    };
    match cell.conduct {
        Conduct::AnswersEarly => {
            tokio::spawn(async move { witness.may_go_on.notified().then(|()| read_all).await });
            Ok(Response::builder().status(202).body(whole("early")).unwrap())
        }
        Conduct::Stalls => {
            let _ends = EndsWithTheExchange(witness.clone());
            witness.may_go_on.notified().then(|()| read_all).await?;
            std::future::pending().await
        }
        Conduct::Streams => {
            let (feed, body) = fed_body(usize::MAX);
            tokio::spawn(async move {
                let reading = tokio::spawn(read_all);
                witness.may_go_on.notified().await;
                trickle(&feed, DROPS).await;
                reading.await.unwrap().unwrap();
                tokio::time::sleep(BETWEEN_DROPS).await;
                feed.send("end".into()).unwrap();
            });
            Ok(Response::new(body))
        }
        Conduct::Resets => Err("the handler has crashed"),
        Conduct::Closes => {
            hang_up.notify_one();
            std::future::pending().await
        }
    }
}

struct EndsWithTheExchange(Arc<Witness>);

impl Drop for EndsWithTheExchange {
    fn drop(&mut self) {
        self.0.ended.send_modify(|count| *count += 1);
    }
}
