//! A request-and-reply service on tokio: tasks, channels and messages that cross threads.

use super::{Job, seeded};
use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};

const WORKER_THREADS: usize = 2;
const CLIENTS: usize = 64;

struct Request {
    path: String,
    body: Vec<u8>,
    reply: oneshot::Sender<Vec<u8>>,
}

/// Clients send requests down one channel; the server spawns a task to answer each.
pub fn run(job: &Job) -> u64 {
    let requests = job.times(5000);
    let runtime = Builder::new_multi_thread()
        .worker_threads(WORKER_THREADS)
        .build();
    runtime.expect("the runtime starts").block_on(async {
        let (server, inbox) = mpsc::channel(CLIENTS);
        tokio::spawn(serve(inbox));
        let start = |id| tokio::spawn(client(id, requests, server.clone()));
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        let mut checksum = 0;
        for client in clients {
            checksum += client.await.expect("a client panicked");
        }
        checksum
    })
}

async fn serve(mut inbox: mpsc::Receiver<Request>) {
    while let Some(Request { path, body, reply }) = inbox.recv().await {
        tokio::spawn(async move {
            let mut response = format!("200 {path} {}\n", body.len()).into_bytes();
            response.extend(body);
            reply
                .send(response)
                .expect("the client waits for its reply");
        });
    }
}

async fn client(id: usize, requests: usize, server: mpsc::Sender<Request>) -> u64 {
    let mut rng = seeded(id);
    let mut checksum = 0;
    for number in 0..requests {
        let (reply, response) = oneshot::channel();
        let request = Request {
            path: format!("/clients/{id}/items/{number}"),
            body: vec![rng.u8(..); rng.usize(32..=1024)],
            reply,
        };
        server.send(request).await.expect("the server runs");
        let response = response.await.expect("the server replies");
        checksum += response.len() as u64 + u64::from(response[response.len() - 1]);
    }
    checksum
}
