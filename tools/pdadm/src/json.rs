// SPDX-License-Identifier: GPL-2.0

//! Passes the module's replies on as JSON.

use anyhow::Result;
use paraid_engine::protocol::field::{Kind, Word};
use paraid_engine::protocol::record::Record;
use serde_json::{Map, Value};

/// An object with every key of a record. Flags are the numbers 0 and 1.
pub fn of_record(record: &impl Record) -> Result<Map<String, Value>> {
    let number = |text: &str| text.parse::<u64>().map_or(Value::Null, Value::from);
    let mut object = Map::new();
    record.visit(&mut |key, field| {
        let text = Word(field).to_string();
        let value = match field.kind() {
            Kind::Number => number(&text),
            Kind::Numbers => text.split(',').map(number).collect(),
            Kind::Text => text.into(),
        };
        object.insert(key.into(), value);
        Ok(())
    })?;
    Ok(object)
}
