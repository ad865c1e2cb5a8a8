use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// A relay to `port` that carries so many bytes a second towards it, on each connection. Returns its URL.
pub fn thin_link(port: u16, bytes_per_second: u32) -> String {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    // Or the kernel would acknowledge a whole upload at once.
    socket.set_recv_buffer_size(8192).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    socket.listen(128).unwrap();
    let listener = TcpListener::from(socket);
    let url = format!("https://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            let back = [&far, &near].map(|end| end.try_clone().unwrap());
            std::thread::spawn(move || carry(back, u32::MAX));
            std::thread::spawn(move || carry([near, far], bytes_per_second));
        }
    });
    url
}

fn carry([mut from, mut to]: [TcpStream; 2], bytes_per_second: u32) {
    let mut bytes = [0; 4096];
    to.set_nodelay(true).unwrap();
    while let Ok(count @ 1..) = from.read(&mut bytes) {
        std::thread::sleep(Duration::from_secs(count as u64) / bytes_per_second);
        if to.write_all(&bytes[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}
