//! HTTP/2 frames as bytes, for saying what no library would.

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RESET: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const GOAWAY: u8 = 7;
pub const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Lines read `name: value`, each part shorter than 127 bytes.
pub fn headers(flags: u8, stream: u32, lines: &[&str]) -> Vec<u8> {
    let field = |line: &&str| {
        let (name, value) = line.split_once(": ").unwrap();
        [&[0, name.len() as u8], name.to_lowercase().as_bytes(), &[value.len() as u8], value.as_bytes()]
            .concat()
    };
    frame(HEADERS, flags | END_HEADERS, stream, &lines.iter().flat_map(field).collect::<Vec<_>>())
}

/// The next frame's head and payload.
pub fn read(from: &mut impl std::io::Read) -> Option<([u8; 9], Vec<u8>)> {
    let mut head = [0; 9];
    from.read_exact(&mut head).ok()?;
    let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
    from.read_exact(&mut payload).ok()?;
    Some((head, payload))
}

/// Reads up to the next frame of this kind, and returns its payload.
pub fn next(kind: u8, from: &mut impl std::io::Read) -> Vec<u8> {
    std::iter::from_fn(|| read(from)).find(|(head, _)| head[3] == kind).unwrap().1
}
