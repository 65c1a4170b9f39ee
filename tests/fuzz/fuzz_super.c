/* An input is a list of edits to the superblock, whose checksum is then made right. */
#include "tests/fuzz/specimen.h"

#include "base/checksum.h"

enum {
    CHECKSUM_AT = 8,
    BODY_AT = 16,
    BODY_BYTES = 384 /* beyond that all is zeros */
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_make(data, size);
    struct specimen specimen = specimen_take();
    uint8_t block[BLOCK_BYTES];
    super_encode(&specimen.super, block);
    specimen_edit(&input, block + BODY_AT, BODY_BYTES);
    struct encoder out = encoder_make(block + CHECKSUM_AT, sizeof(uint64_t));
    encode_u64(&out, checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, 0));

    uint64_t copies[2];
    super_locate(specimen.super.generation, copies);
    sim_poke(specimen.sim, copies[0], block);
    sim_poke(specimen.sim, copies[1], block);
    specimen_exercise(&specimen);
    return 0;
}
