//! Medians, tables and the chart.

use std::fmt::Write;
use std::time::Instant;

/// Seconds and bytes of each run.
pub struct Samples(Vec<(f64, u64)>);

impl Samples {
    pub fn take(mut run: impl FnMut() -> (f64, u64)) -> Self {
        let (runs, mut samples) = (lazuli_tests::setting("LAZULI_BENCH_RUNS").parse().unwrap(), vec![run()]);
        // A run that takes many seconds is bound by the link, and varies little.
        while samples.len() < runs && samples[0].0 < 4.0 {
            samples.push(run());
        }
        samples.sort_by(|left, right| left.0.total_cmp(&right.0));
        Self(samples)
    }

    pub fn exactly(seconds: f64, bytes: u64) -> Self {
        Self(vec![(seconds, bytes)])
    }

    pub fn seconds(&self) -> f64 {
        self.0[self.0.len() / 2].0
    }

    pub fn describe(&self) -> String {
        let spread = match &self.0[..] {
            [first, .., last] => format!("{:.2}-{:.2}", first.0, last.0),
            _ => "one".into(),
        };
        format!("{:6.2} s  ({spread:^9})  {:6.1} MB", self.seconds(), self.0[self.0.len() / 2].1 as f64 / 1e6)
    }
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub struct Row {
    pub workload: &'static str,
    pub link: &'static str,
    pub method: &'static str,
    pub samples: Samples,
}

/// Bars for the far link, on one scale.
pub fn chart(rows: &[Row]) -> String {
    let shown =
        ["floor", "Lazuli, recorded", "Lazuli", "Nydus, file list", "Nydus, on demand", "containerd, full pull"];
    let rows = Vec::from_iter(
        rows.iter().filter(|row| row.link == "far" && shown.contains(&row.method) && row.workload != "read-all"),
    );
    let (longest, mut y, mut body) =
        (rows.iter().map(|row| row.samples.seconds()).fold(0.0, f64::max), 24, String::new());
    for group in rows.chunk_by(|left, right| left.workload == right.workload) {
        y += 30;
        writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{}</text>"#, group[0].workload).unwrap();
        for row in shown.iter().filter_map(|method| group.iter().find(|row| row.method == *method)) {
            let (width, colour) = (
                row.samples.seconds() / longest * 470.0,
                if row.method.starts_with("Lazuli") { "#26619c" } else { "#b4b9bf" },
            );
            y += 20;
            writeln!(body, r#"<text x="170" y="{y}" text-anchor="end">{}</text>"#, row.method).unwrap();
            writeln!(body, r#"<rect x="178" y="{}" width="{width:.1}" height="14" fill="{colour}"/>"#, y - 12).unwrap();
            writeln!(body, r#"<text x="{:.1}" y="{y}">{:.2} s</text>"#, 184.0 + width, row.samples.seconds()).unwrap();
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"720\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
         <text x=\"12\" y=\"24\" font-size=\"15\">From an empty cache until the workload exits, at 100 Mbit/s and 50 ms</text>\n{body}</svg>\n",
        y + 16
    )
}
