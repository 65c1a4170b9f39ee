#include "fsck/supers.h"

#include "fsck/blocks.h"
#include "fsck/findings.h"

static bool is_blank(const uint8_t *block)
{
    return block[0] == 0 && memcmp(block, block + 1, BLOCK_BYTES - 1) == 0;
}

static void check_copy(struct check *check, uint64_t block, const uint8_t *bytes, bool newest)
{
    const uint64_t generation = check->super.generation;
    struct super copy;
    struct error why;
    const int rc = super_decode(bytes, &copy, &why);
    const bool intact = rc == 0 && copy.seed == check->super.seed;
    const bool torn = rc == -EBADMSG && fsck_is_member(check);
    const bool never_written = is_blank(bytes) && generation + !newest < 2;
    if (!intact && !torn && !never_written)
        findings_add(check, FSCK_SUPERBLOCK, "the superblock copy in block %" PRIu64 " is damaged",
                     block);
    else if (newest && (!intact || copy.generation != generation))
        findings_add(check, FSCK_NOTE,
                     "the superblock copy in block %" PRIu64 " is yet to be written", block);
}

void fsck_check_supers(struct check *check)
{
    uint64_t blocks[4];
    super_locate(check->super.generation, blocks);
    super_locate(check->super.generation + 1, blocks + 2);
    struct transfer *copies = blocks_read(check, blocks, ARRAY_COUNT(blocks));
    for (uint32_t i = 0; copies && i < ARRAY_COUNT(blocks); i++)
        check_copy(check, blocks[i], transfer_block(copies, i), i < 2);
    transfer_free(copies);
    if (check->log.generation > check->super.generation)
        findings_add(check, FSCK_SUPERBLOCK,
                     "superblock %" PRIu64 " is lost; the store is checked from superblock %" PRIu64
                     " and the log",
                     check->log.generation, check->super.generation);
}

int supers_advance(struct check *check, struct super *super)
{
    assert(check->options->mode != FSCK_CHECK && !check->failure);
    super->generation = max_u64(check->super.generation, check->log.generation) + 1;
    super->generation += super->generation % 2 == check->super.generation % 2;
    const int rc = transfer_flush(&check->volume);
    return rc < 0 ? rc : super_write(&check->volume, super);
}
