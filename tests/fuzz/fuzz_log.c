/* The first byte chooses a block of the log, indexed or in the tail. */
#include "tests/fuzz/specimen.h"

#include "base/checksum.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_make(data, size);
    struct specimen specimen = specimen_take();
    const struct super *super = &specimen.super;
    const uint64_t position =
        super->log_start + decode_u8(&input) % (specimen.log_end - super->log_start);

    uint8_t block[BLOCK_BYTES];
    struct wal_header header = {.used = 0};
    sim_peek(specimen.sim, SUPER_LOG_FIRST_BLOCK + position, block);
    const bool has_records = wal_block_open(block, position, super->seed, &header);
    specimen_edit(&input, block, WAL_HEADER_BYTES + (has_records ? (size_t)header.used : 0));
    struct encoder out = encoder_make(block, sizeof(uint64_t));
    encode_u64(&out, checksum(out.end, BLOCK_BYTES - sizeof(uint64_t), super->seed));
    sim_poke(specimen.sim, SUPER_LOG_FIRST_BLOCK + position, block);
    specimen_exercise(&specimen);
    return 0;
}
