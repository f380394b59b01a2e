//! A table of figures, as Markdown that also lines up in a terminal, or as JSON.

use std::fmt;

use serde_json::{Map, Value};

pub enum Cell {
    Text(String),
    Count(usize),
    Figure(f64),
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<usize> for Cell {
    fn from(count: usize) -> Self {
        Self::Count(count)
    }
}

impl From<f64> for Cell {
    fn from(figure: f64) -> Self {
        Self::Figure(figure)
    }
}

/// Whether a target was met.
impl From<bool> for Cell {
    fn from(met: bool) -> Self {
        Self::from(if met { "yes" } else { "no" })
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Count(count) => write!(f, "{count}"),
            Self::Figure(figure) => f.write_str(&rounded(*figure)),
        }
    }
}

/// A figure to three significant digits, or to a whole number with its thousands set apart.
pub fn rounded(figure: f64) -> String {
    if figure < 999.5 {
        let bounds = [99.95, 9.995, 0.9995, 0.09995].into_iter();
        let decimals = bounds.filter(|&bound| figure < bound).count();
        return format!("{figure:.decimals$}");
    }
    let mut digits = format!("{figure:.0}");
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

pub struct Table {
    columns: &'static [&'static str],
    rows: Vec<Vec<Cell>>,
}

/// Adds a row to a [`Table`], from anything that makes a [`Cell`].
macro_rules! add {
    ($table:expr, $($cell:expr),+ $(,)?) => { $table.push(vec![$($cell.into()),+]) };
}
pub(crate) use add;

impl Table {
    pub fn new(columns: &'static [&'static str]) -> Self {
        Self { columns, rows: Vec::new() }
    }

    pub fn push(&mut self, row: Vec<Cell>) {
        assert_eq!(row.len(), self.columns.len(), "a row has a cell for each column");
        self.rows.push(row);
    }

    /// An object for each row, whose keys are the columns.
    pub fn to_json(&self) -> Value {
        let entry = |(column, cell): (&&str, &Cell)| {
            let value: Value = match cell {
                Cell::Text(text) => text.as_str().into(),
                Cell::Count(count) => (*count).into(),
                Cell::Figure(figure) => (*figure).into(),
            };
            (column.to_string(), value)
        };
        let object = |row: &Vec<Cell>| Map::from_iter(self.columns.iter().zip(row).map(entry));
        self.rows.iter().map(object).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![String::from("|"); self.rows.len() + 2];
        for (index, head) in self.columns.iter().enumerate() {
            let cells: Vec<String> = self.rows.iter().map(|row| row[index].to_string()).collect();
            let width = cells.iter().map(|cell| cell.chars().count()).fold(head.len(), usize::max);
            let is_text = self.rows.iter().all(|row| matches!(row[index], Cell::Text(_)));
            let pad = |text: &str| match is_text {
                true => format!(" {text:<width$} |"),
                false => format!(" {text:>width$} |"),
            };
            let rule = format!("-{:-<width$}{}|", "", if is_text { '-' } else { ':' });
            let column = [pad(head), rule].into_iter().chain(cells.iter().map(|cell| pad(cell)));
            lines.iter_mut().zip(column).for_each(|(line, cell)| *line += &cell);
        }
        f.write_str(&lines.join("\n"))
    }
}
