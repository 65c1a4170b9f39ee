/* The entries of the segment table and the log index.
 *
 * Table, at {last key, 0}:  first:key  seq  heat:u8  flags:u8  stripe
 *   The image holds the segment's items as of commit `seq`. Flag 1: it is damaged. An empty table
 *   stands for one empty segment.
 * Index, at {last key, n}:  up to 64 log positions, as a varint and then varint differences
 *   Entry n has the positions from number 64 n of the segment's chain.
 * Index, at {INDEX_SPILLS, position, first block}:  stripe
 *   Spilled records that the log needs up to that position.
 */
#ifndef CKPT_TABLE_H
#define CKPT_TABLE_H

#include "dev/btree_node.h"

enum {
    TABLE_HEAT_MAX = 15,
    INDEX_POSITIONS_MAX = 64
};

/* Only the last segment's key, which is KEY_MAX, lies above the keys with this `hi`. */
#define INDEX_SPILLS (UINT64_MAX - 1)

struct table_entry {
    struct key_range range;
    uint64_t seq;
    uint8_t heat; /* about log4 of its count of uses: see table_heat_of */
    bool damaged;
    struct stripe image;
};

/* The encoders fill `value`, of BTREE_VALUE_BYTES_MAX bytes. The decoders return false for an entry
 * that is malformed. */
struct btree_entry table_encode(const struct table_entry *entry, uint8_t *value);
bool table_decode(const struct btree_entry *raw, const struct volume *volume,
                  struct table_entry *entry);

/* The nth entry for a chain of `count` positions. */
struct btree_entry index_encode(struct key last, const uint64_t *chain, size_t count, size_t nth,
                                uint8_t *value);
bool index_decode(const struct btree_entry *raw, uint64_t positions[INDEX_POSITIONS_MAX],
                  uint32_t *count);

struct btree_entry index_encode_spill(uint64_t position, const struct stripe *stripe,
                                      uint8_t *value);
/* For that entry's value and for a SPILL record's bytes. */
bool spill_decode(const uint8_t *bytes, uint32_t length, const struct volume *volume,
                  struct stripe *stripe);

uint8_t table_heat_of(uint32_t uses);
uint32_t table_uses_of(uint8_t heat);

#endif
