//! A table of text, before it is laid out.

pub(crate) struct Table {
    pub(crate) title: &'static str,
    pub(crate) head: Vec<&'static str>,
    /// How many columns, from the left, hold text. The rest hold numbers.
    pub(crate) texts: usize,
    pub(crate) rows: Vec<Vec<String>>,
    /// The index of the row to highlight as the rule's configured limit.
    pub(crate) marked: Option<usize>,
}

impl Table {
    pub(crate) fn new<const N: usize>(
        title: &'static str,
        head: [&'static str; N],
        texts: usize,
        rows: impl Iterator<Item = [String; N]>,
    ) -> Self {
        Self {
            title,
            head: head.into(),
            texts,
            rows: rows.map(Vec::from).collect(),
            marked: None,
        }
    }

    /// Drops a column, unless it is `wanted`.
    pub(crate) fn keep(mut self, name: &str, wanted: bool) -> Self {
        if let Some(column) = self.head.iter().position(|it| *it == name && !wanted) {
            self.head.remove(column);
            (self.rows.iter_mut()).for_each(|row| drop(row.remove(column)));
            self.texts -= usize::from(column < self.texts);
        }
        self
    }
}
