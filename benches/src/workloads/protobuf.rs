//! A protobuf codec: prost decodes, changes and encodes batches of log records.

use super::{Job, below, seeded};
use prost::Message;

const RECORDS_IN_BATCH: usize = 512;

#[derive(Message)]
struct Batch {
    #[prost(message, repeated, tag = "1")]
    records: Vec<Record>,
}

#[derive(Message)]
struct Record {
    #[prost(fixed64, tag = "1")]
    time: u64,
    #[prost(bytes = "vec", tag = "2")]
    trace: Vec<u8>,
    #[prost(string, tag = "3")]
    body: String,
    #[prost(message, repeated, tag = "4")]
    attributes: Vec<Attribute>,
}

#[derive(Message)]
struct Attribute {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

/// A record for each line of the input, with some of its words as attributes.
fn encoded_batches(text: &str) -> Vec<Vec<u8>> {
    let mut rng = seeded(0);
    let mut record = |line: &&str| {
        let words = line.split_whitespace().take(1 + below(&mut rng, 8));
        let attribute = |(place, word): (usize, &str)| Attribute {
            key: format!("word.{place}"),
            value: word.into(),
        };
        Record {
            time: rng.u64(..),
            trace: rng.u128(..).to_le_bytes().into(),
            body: line.to_string(),
            attributes: words.enumerate().map(attribute).collect(),
        }
    };
    let encode = |lines: &[&str]| {
        let records = lines.iter().map(&mut record).collect();
        Batch { records }.encode_to_vec()
    };
    let lines = Vec::from_iter(text.lines());
    lines.chunks(RECORDS_IN_BATCH).map(encode).collect()
}

/// Passes every batch on with one more attribute in each record, as a log collector does.
pub fn relay(job: &Job) -> u64 {
    let batches = encoded_batches(job.input);
    let pass_on = |bytes: &Vec<u8>| {
        let mut batch = Batch::decode(&bytes[..]).expect("prost wrote it");
        for record in &mut batch.records {
            record.attributes.push(Attribute {
                key: "relay".into(),
                value: "eu-west".into(),
            });
        }
        batch.encode_to_vec().len() as u64
    };
    let passes = 0..job.passes(9_000_000);
    passes.flat_map(|_| &batches).map(pass_on).sum()
}
