/* Sets apart the code that a launcher does not run. The kernel maps 16 pages around each one that is needed, so the rest
   then takes fewer faults and less memory. A pattern that matches nothing, or too much, costs only speed. */
SECTIONS {
  .text.seldom : {
    *(.text.*cranelift* .text.*regalloc2* .text.*wit_component* .text.*wit_parser* .text.*wasm_encoder*)
  }
} INSERT AFTER .text;
