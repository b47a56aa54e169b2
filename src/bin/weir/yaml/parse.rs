//! Parsing YAML text into a tree of bounded size and depth.

use std::{cell::Cell, collections::HashMap, rc::Rc};

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError};

use super::{Node, Problem, Value};

/// The deepest nesting of lists and maps, with aliases expanded.
const MAX_DEPTH: usize = 80;

/// The largest size of a document with its aliases expanded, counting `NODE_BYTES` for each node.
const MAX_EXPANDED_BYTES: usize = 64 << 20;
const NODE_BYTES: usize = 32;

/// Limits the parser's lookahead. The parser buffers a whole list or map in brackets until it knows
/// whether that is a key, at about 400 bytes for each punctuation mark.
const MAX_MARKS_AHEAD: usize = 500_000;

#[derive(Clone, Copy, Default)]
struct Extent {
    bytes: usize,
    depth: usize,
}

/// A list or map that has not ended.
struct Open {
    line: usize,
    anchor: usize,
    items: Vec<Rc<Node>>,
    extent: Extent,
}

/// The one document in `text`. `None` if it is empty.
pub(crate) fn parse(text: &str) -> Result<Option<Rc<Node>>, Problem> {
    let (mut stack, mut anchors) = (
        Vec::<Open>::new(),
        HashMap::<usize, (Rc<Node>, Extent)>::new(),
    );
    let (mut document, mut bytes) = (None, 0);
    let (marks, mut line) = (Cell::new(0), 1);
    let chars = text.chars().take_while(|char| {
        marks.set(marks.get() + usize::from(",:?[]{}&*!\"'".contains(*char)));
        marks.get() <= MAX_MARKS_AHEAD
    });
    for event in Parser::new_from_iter(chars) {
        if marks.replace(0) > MAX_MARKS_AHEAD {
            let message =
                "what follows is too large to be in brackets or braces; write it with indentation";
            return Err(Problem {
                line,
                message: message.to_owned(),
            });
        }
        let (event, span) = event.map_err(|error| explain(&error, text))?;
        line = span.start.line();
        let problem = |message: String| Err(Problem { line, message });
        let (node, extent, anchor) = match event {
            Event::SequenceStart(..) | Event::MappingStart(..) if stack.len() == MAX_DEPTH => {
                return problem(format!("this is nested more than {MAX_DEPTH} deep"));
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                stack.push(Open {
                    line,
                    anchor,
                    items: Vec::new(),
                    extent: Extent::default(),
                });
                bytes += NODE_BYTES;
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open {
                    line,
                    anchor,
                    items,
                    extent,
                }) = stack.pop()
                else {
                    continue;
                };
                let value = if event == Event::MappingEnd {
                    Value::Map(items)
                } else {
                    Value::List(items)
                };
                let extent = Extent {
                    bytes: extent.bytes + NODE_BYTES,
                    depth: extent.depth + 1,
                };
                (Rc::new(Node { line, value }), extent, anchor)
            }
            Event::Scalar(text, style, anchor, _) => {
                let extent = Extent {
                    bytes: NODE_BYTES + text.len(),
                    depth: 0,
                };
                bytes += extent.bytes;
                let value = match (style, &*text) {
                    (ScalarStyle::Plain, "" | "~" | "null" | "Null" | "NULL") => Value::Null,
                    _ => Value::Text(text.into_owned()),
                };
                (Rc::new(Node { line, value }), extent, anchor)
            }
            Event::Alias(anchor) => {
                let Some((node, extent)) = anchors.get(&anchor).cloned() else {
                    return problem("an alias is inside its own anchor".to_owned());
                };
                bytes += extent.bytes;
                (node, extent, 0)
            }
            _ => continue,
        };
        if bytes > MAX_EXPANDED_BYTES {
            return problem(format!(
                "with its aliases written out, the file is over {} MiB",
                MAX_EXPANDED_BYTES >> 20
            ));
        }
        if stack.len() + extent.depth > MAX_DEPTH {
            return problem(format!(
                "with its aliases written out, this is nested more than {MAX_DEPTH} deep"
            ));
        }
        if anchor > 0 {
            anchors.insert(anchor, (node.clone(), extent));
        }
        match stack.last_mut() {
            Some(parent) => {
                parent.extent.bytes += extent.bytes;
                parent.extent.depth = parent.extent.depth.max(extent.depth);
                parent.items.push(node);
            }
            None if node.is_null() => {}
            None if document.is_some() => {
                return node.problem("this is a second document; give it a file of its own");
            }
            None => document = Some(node),
        }
    }
    Ok(document)
}

fn explain(error: &ScanError, text: &str) -> Problem {
    let (line, info) = (error.marker().line(), error.info());
    let is_odd = |char: &char| char.is_whitespace() && !char.is_ascii();
    let mut near = (1..).zip(text.lines()).skip(line.saturating_sub(2)).take(2);
    if let Some((line, odd)) =
        near.find_map(|(line, text)| Some((line, text.chars().find(is_odd)?)))
    {
        let message = format!(
            "there is an unusual space (U+{:04X}), as is often pasted from a web page; type a plain one",
            u32::from(odd)
        );
        return Problem { line, message };
    }
    // The parser reports a tab at the value before it, so search forward for the tab's own line.
    let mut later = (1..).zip(text.lines()).skip(line.saturating_sub(1));
    match later.find(|(_, text)| text.trim_start_matches(' ').starts_with('\t')) {
        Some((line, _)) if info.contains("tab") => Problem {
            line,
            message: "YAML is indented with spaces; replace the tab".to_owned(),
        },
        _ => Problem {
            line,
            message: format!("this is not valid YAML: {info}"),
        },
    }
}
