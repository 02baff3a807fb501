/* Gathers the library's code and data between symbols that lib/pager/calls/forbidden.c reads. */
SECTIONS {
    .text 0 : { dm_text_start = .; *(.text .text.unlikely* .text.startup* .text.exit* .text.hot*) dm_text_end = .; }
    .rodata 0 : { dm_rodata_start = .; *(.rodata .rodata.*) dm_rodata_end = .; }
    .data 0 : { dm_data_start = .; *(.data .data.rel .data.rel.local) dm_data_end = .; }
    .bss 0 : { dm_bss_start = .; *(.bss) dm_bss_end = .; }
}
