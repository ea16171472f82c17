//! The SWITCHES map.

use aya::maps::{Array, MapData, MapError};
use saip_common::maps::Switches;

pub struct SwitchMap {
    map: Array<MapData, Switches>,
    held: Switches,
}

impl SwitchMap {
    pub fn new(map: Array<MapData, Switches>) -> Self {
        Self { map, held: Switches::default() }
    }

    pub fn set(&mut self, change: impl FnOnce(&mut Switches)) -> Result<(), MapError> {
        let mut switches = self.held;
        change(&mut switches);
        if switches != self.held {
            self.map.set(0, switches, 0)?;
            self.held = switches;
        }
        Ok(())
    }
}
