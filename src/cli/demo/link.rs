//! The WAN between the box and the cloud, which can be cut.

use std::net::Ipv4Addr;

use anyhow::Result;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub struct Link {
    pub url: String,
    is_up: watch::Sender<bool>,
    _relaying: AbortOnDropHandle<()>,
}

impl Link {
    pub async fn to(cloud: std::net::SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let is_up = watch::Sender::new(true);
        let url = format!("http://{}", listener.local_addr()?);
        let state = is_up.subscribe();
        let relaying = tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                let mut state = state.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|is_up| !is_up) => {}
                        _ = async { tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(cloud).await?).await } => {}
                    }
                });
            }
        });
        Ok(Self { url, is_up, _relaying: AbortOnDropHandle::new(relaying) })
    }

    pub fn is_up(&self) -> bool {
        *self.is_up.borrow()
    }

    pub fn toggle(&self) {
        self.is_up.send_modify(|is_up| *is_up = !*is_up);
    }
}
