/* The byte encodings: integers, varints, redo records and inodes. */
#include "base/record.h"
#include "base/util.h"
#include "fs/inode.h"
#include "store/item.h"
#include "tests/unit/testing.h"

#include <stdlib.h>

static const uint8_t text[] = "abcdefgh";

static const struct record samples[] = {
    {.type = RECORD_PUT, .key = {1, 2}, .bytes = text, .length = 8},
    {.type = RECORD_PATCH,
     .key = {UINT64_MAX, 0},
     .size = 4096,
     .offset = 4088,
     .bytes = text,
     .length = 8},
    {.type = RECORD_DELETE, .key = {3, UINT64_MAX}},
    {.type = RECORD_EXTENT, .key = {4, 5}, .block = 1000, .checksum = UINT64_MAX - 1},
    {.type = RECORD_RESERVE, .key = {4, 6}, .block = UINT64_C(1) << 35},
    {.type = RECORD_SPILL, .key = {1, 1}, .last = {9, 9}, .bytes = text, .length = 3},
    {.type = RECORD_COMMIT},
    {.type = RECORD_RAFT, .bytes = text, .length = 5},
    {.type = RECORD_CLAIM, .block = 7, .size = RECORD_CLAIM_BLOCKS_MAX},
};

static size_t encoded(const struct record *record, uint8_t bytes[static 100])
{
    struct encoder out = encoder_make(bytes, 100);
    record_encode(&out, record);
    return (size_t)(out.at - bytes);
}

static bool decodes(const uint8_t *bytes, size_t size, struct record *record)
{
    struct decoder in = decoder_make(bytes, size);
    return record_decode(&in, record) && decoder_done(&in);
}

TEST(test_integers_are_little_endian_and_varints_leb128)
{
    uint8_t bytes[8];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    encode_u32(&out, 0x04030201);
    encode_u16(&out, 0x0605);
    encode_varint(&out, 300);
    assert_memory_equal(bytes, "\x01\x02\x03\x04\x05\x06\xac\x02", sizeof(bytes));
}

TEST(test_varints_of_every_width_come_back)
{
    for (uint32_t i = 0; i < 128; i++) {
        const uint64_t value = (UINT64_MAX >> i / 2) + i % 2;
        uint8_t bytes[VARINT_BYTES_MAX];
        struct encoder out = encoder_make(bytes, varint_bytes(value));
        encode_varint(&out, value);
        struct decoder in = decoder_make(bytes, varint_bytes(value));
        assert_int_equal(decode_varint(&in), value);
        assert_true(decoder_done(&in));
    }
}

TEST(test_a_decoder_that_runs_out_fails_and_gives_zeros)
{
    struct decoder in = decoder_make(text, 3);
    assert_int_equal(decode_u32(&in), 0);
    assert_int_equal(decode_u8(&in), 0);
    assert_true(in.failed);
    in = decoder_make("\x80\x80\x80\x80\x80\x80\x80\x80\x80\x80\x01", 11);
    assert_int_equal(decode_varint(&in), 0);
    assert_true(in.failed);
}

TEST(test_every_record_comes_back_and_no_prefix_of_one_decodes)
{
    for (size_t i = 0; i < ARRAY_COUNT(samples); i++) {
        uint8_t bytes[100];
        uint8_t again[100];
        struct record record;
        const size_t size = encoded(&samples[i], bytes);
        assert_int_equal(size, record_bytes(&samples[i]));
        assert_true(decodes(bytes, size, &record));
        assert_true(key_equal(record.key, samples[i].key) && record.block == samples[i].block);
        assert_int_equal(encoded(&record, again), size);
        assert_memory_equal(again, bytes, size);
        for (size_t shorter = 0; shorter < size; shorter++)
            assert_false(decodes(bytes, shorter, &record));
    }
}

TEST(test_records_that_break_their_bounds_are_refused)
{
    static const struct record bad[] = {
        {.type = 0},
        {.type = UINT8_MAX},
        {.type = RECORD_PATCH, .size = BLOCK_BYTES + 1},
        {.type = RECORD_PATCH, .size = 8, .offset = 1, .bytes = text, .length = 8},
        {.type = RECORD_EXTENT, .block = 0},
        {.type = RECORD_SPILL, .key = {2, 0}, .last = {1, 0}},
        {.type = RECORD_CLAIM, .block = 1, .size = RECORD_CLAIM_BLOCKS_MAX + 1},
    };
    for (size_t i = 0; i < ARRAY_COUNT(bad); i++) {
        uint8_t bytes[100];
        assert_false(decodes(bytes, encoded(&bad[i], bytes), &(struct record){0}));
    }
}

TEST(test_the_parts_of_a_split_record_have_the_effect_of_the_whole)
{
    for (uint32_t length = 0; length < samples[0].length; length++) {
        struct record rest = samples[0];
        const struct record first = record_split(&rest, length);
        struct item *half;
        struct item *whole;
        assert_int_equal(item_redo(NULL, &first, &half), 0);
        assert_int_equal(item_redo(half, &rest, &whole), 0);
        assert_int_equal(whole->size, samples[0].length);
        assert_memory_equal(item_value(whole), text, whole->size);
        free(half);
        free(whole);
    }
}

static bool inode_decodes(struct inode inode, uint32_t size)
{
    uint8_t bytes[INODE_BYTES + 1] = {0};
    inode_encode(&inode, bytes);
    struct item *item;
    const struct record put = {.type = RECORD_PUT, .bytes = bytes, .length = size};
    assert_int_equal(item_redo(NULL, &put, &item), 0);
    const bool whole = inode_decode(item, &inode);
    free(item);
    return whole;
}

TEST(test_an_inode_of_another_size_or_with_an_impossible_time_is_refused)
{
    const struct inode good = {.atime.tv_nsec = NS_PER_S - 1};
    assert_true(inode_decodes(good, INODE_BYTES));
    assert_false(inode_decodes(good, INODE_BYTES - 1));
    assert_false(inode_decodes(good, INODE_BYTES + 1));
    assert_false(inode_decodes((struct inode){.atime.tv_nsec = NS_PER_S}, INODE_BYTES));
    assert_false(inode_decodes((struct inode){.mtime.tv_nsec = NS_PER_S}, INODE_BYTES));
    assert_false(inode_decodes((struct inode){.ctime.tv_nsec = -1}, INODE_BYTES));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_integers_are_little_endian_and_varints_leb128),
        cmocka_unit_test(test_varints_of_every_width_come_back),
        cmocka_unit_test(test_a_decoder_that_runs_out_fails_and_gives_zeros),
        cmocka_unit_test(test_every_record_comes_back_and_no_prefix_of_one_decodes),
        cmocka_unit_test(test_records_that_break_their_bounds_are_refused),
        cmocka_unit_test(test_the_parts_of_a_split_record_have_the_effect_of_the_whole),
        cmocka_unit_test(test_an_inode_of_another_size_or_with_an_impossible_time_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
