//! Prints a week of an imaginary shop's access log, the same each time, for `weir replay`:
//!
//! ```sh
//! cargo run -q --example sample_log | cargo run -qF sidecar -- replay -c examples/replay.toml -
//! ```

mod shop;

use std::io::{self, BufWriter, Write};

fn main() -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    for line in shop::log(1.0).take_while(|line| line.second < 7 * shop::DAY) {
        writeln!(out, "{line}")?;
    }
    out.flush()
}
