//! Any bytes in place of a run, and in place of the entries in one.

#![expect(clippy::unwrap_used, reason = "a panic is how a target reports a find")]

use attest_protocol::log::Hash;
use zstd::zstd_safe::DCtx;

use super::run::{Cell, RUN, Run, pack};
use crate::fuzz::Target;

pub(crate) const TARGET: Target = Target { name: "runs", seeds, run };

fn seeds() -> Vec<Vec<u8>> {
    let cells = [Cell::Entry([0x58; 200]), Cell::Apart, Cell::Leaf(Hash([1; 32]))];
    pack(&cells).unwrap().1.into_iter().flatten().collect()
}

fn run(data: &[u8]) -> bool {
    let zstd = &mut DCtx::create();
    let entries = data.chunks(97).cycle().take(2 * RUN as usize + 1);
    let cells = Vec::from_iter(entries.map(|entry| Cell::Entry(entry.to_vec())));
    let (dictionary, frames) = pack(&cells).unwrap();
    for (frame, cells) in frames.into_iter().zip(cells.chunks(RUN as usize)) {
        let run = Run::unpack(&frame.unwrap(), &dictionary, zstd).unwrap();
        (0..).zip(cells).for_each(|(position, cell)| assert_eq!(run.cell(position), *cell));
    }
    let framed = zstd::bulk::compress(data, 1).unwrap();
    let runs = [data, &framed].map(|frame| Run::unpack(frame, &[], zstd));
    runs.iter().flatten().for_each(|run| (0..RUN).for_each(|position| drop(run.cell(position))));
    runs[0].is_some()
}
