//! The figures as a table, with the first column's ratio to each of the others.

/// What was timed, and the seconds that it took.
pub type Row = (String, f64);

/// Every column has the same rows.
pub fn print(heads: &[&str], columns: &[Vec<Row>]) {
    let times = heads.iter().map(|head| format!("{head:>12}"));
    let ratios = heads[1..].iter().map(|head| format!("{:>12}", format!("/ {head}")));
    println!("\n{:36}{}", "", times.chain(ratios).collect::<String>());
    for (row, (name, ours_s)) in columns[0].iter().enumerate() {
        let times = columns.iter().map(|column| format!("{:9.1} ms", column[row].1 * 1000.0));
        let ratios = columns[1..].iter().map(|column| format!("{:12.2}", ours_s / column[row].1));
        println!("{name:36}{}", times.chain(ratios).collect::<String>());
    }
}
