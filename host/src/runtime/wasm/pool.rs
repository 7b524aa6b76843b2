//! Memories and stacks that are wiped and used again, which spares a warm host most of the cost of an instance.

use tokio::sync::Semaphore;
use wasmtime::{Enabled, Engine, PoolingAllocationConfig};

use super::compile;

/// Runs beyond these, and guests that need more than a slot has, get memory of their own.
const SLOTS: u32 = 8;
const MEMORIES: u32 = 2;
const TABLES: u32 = 8;
const CORE_INSTANCES: u32 = 128;

pub(super) struct Pool {
    pub(super) engine: Engine,
    pub(super) slots: Semaphore,
}

impl Pool {
    /// `None` where the address space is too small for it, as on some ARM boards.
    pub(super) fn new() -> Option<Self> {
        let mut pool = PoolingAllocationConfig::new();
        pool.total_component_instances(SLOTS).total_stacks(SLOTS);
        pool.total_memories(SLOTS * MEMORIES).max_memories_per_component(MEMORIES);
        pool.total_tables(SLOTS * TABLES).max_tables_per_component(TABLES).table_elements(1 << 20);
        pool.total_core_instances(SLOTS * CORE_INSTANCES).max_core_instances_per_component(CORE_INSTANCES);
        pool.max_component_instance_size(16 << 20);
        // Wiping this much by hand is cheaper than faulting it in again.
        pool.linear_memory_keep_resident(4 << 20).table_keep_resident(64 << 10).pagemap_scan(Enabled::Auto);
        let engine = Engine::new(compile::config_for_running().allocation_strategy(pool)).ok()?;
        Some(Self { engine, slots: Semaphore::new(SLOTS as usize) })
    }
}
