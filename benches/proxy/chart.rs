//! Draws the CPU time for a request as bars in SVG. Each workload is scaled to its first entrant.

/// Where the bars begin, in pixels from the left.
const LEFT: f64 = 170.0;
/// The length of the first entrant's bar.
const UNIT: f64 = 90.0;
/// The length of the longest bar that fits. A longer bar is cut.
const LONGEST: f64 = UNIT * 5.0;

/// One entrant's median CPU time for a request.
pub struct Bar {
    pub name: String,
    pub micros: f64,
}

/// Returns the SVG for these workloads, each with its name and its bars.
pub fn draw(workloads: &[(&str, Vec<Bar>)]) -> String {
    let mut shapes = String::new();
    let mut y = 40.0;
    for (work, bars) in workloads {
        shapes += &format!("<text x='10' y='{}' font-weight='bold'>{work}</text>\n", y + 11.0);
        for Bar { name, micros } in bars {
            let full = micros / bars[0].micros * UNIT;
            let length = full.min(LONGEST);
            let cut = if full > LONGEST { "… " } else { "" };
            let colour = if *name == "jarkeeper" { "#c77700" } else { "#a8a8a8" };
            let line = y + 11.0;
            shapes += &format!(
                "<text x='{}' y='{line}' text-anchor='end'>{name}</text>\
                 <rect x='{LEFT}' y='{y}' width='{length:.0}' height='14' fill='{colour}'/>\
                 <text x='{:.0}' y='{line}'>{cut}{micros:.0} µs</text>\n",
                LEFT - 6.0,
                LEFT + length + 6.0
            );
            y += 17.0;
        }
        y += 12.0;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{y}' font-family='sans-serif' font-size='12'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='10' y='22' font-size='14'>CPU time a request. Shorter is better; nginx has the same length in each group.</text>\n\
         {shapes}</svg>\n"
    )
}
