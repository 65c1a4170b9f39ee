/* Bounds-checked encoding of little-endian integers and LEB128 varints.
 *
 * Overrunning an encoder is a bug and asserts. Overrunning a decoder is bad input: it yields
 * zeros from then on and sets `failed`, so a parser checks once, at its end.
 */
#ifndef BASE_CODEC_H
#define BASE_CODEC_H

#include "base/key.h"

#include <assert.h>
#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    VARINT_BYTES_MAX = 10,
    KEY_BYTES_MAX = 2 * VARINT_BYTES_MAX
};

struct encoder {
    uint8_t *at;
    uint8_t *end;
};

struct decoder {
    const uint8_t *at;
    const uint8_t *end;
    bool failed;
};

static inline struct encoder encoder_make(void *bytes, size_t size)
{
    return (struct encoder){bytes, (uint8_t *)bytes + size};
}

static inline size_t encoder_room(const struct encoder *out)
{
    return (size_t)(out->end - out->at);
}

static inline void encode_bytes(struct encoder *out, const void *bytes, size_t size)
{
    assert(size <= encoder_room(out));
    if (size > 0)
        memcpy(out->at, bytes, size);
    out->at += size;
}

static inline void encode_fixed(struct encoder *out, uint64_t value, size_t size)
{
    const uint64_t little = htole64(value);
    encode_bytes(out, &little, size);
}

static inline void encode_u8(struct encoder *out, uint8_t value)
{
    encode_fixed(out, value, 1);
}

static inline void encode_u16(struct encoder *out, uint16_t value)
{
    encode_fixed(out, value, 2);
}

static inline void encode_u32(struct encoder *out, uint32_t value)
{
    encode_fixed(out, value, 4);
}

static inline void encode_u64(struct encoder *out, uint64_t value)
{
    encode_fixed(out, value, 8);
}

/* Up to 64 bits, 9/64 is near enough to a seventh, and takes no division. */
static inline uint32_t varint_bytes(uint64_t value)
{
    const uint32_t top_bit = 63 ^ (uint32_t)__builtin_clzll(value | 1);
    return (top_bit * 9 + 73) / 64;
}

static inline void encode_varint(struct encoder *out, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        encode_u8(out, (uint8_t)(value | 0x80));
    encode_u8(out, (uint8_t)value);
}

static inline uint32_t key_bytes(struct key key)
{
    return varint_bytes(key.hi) + varint_bytes(key.lo);
}

static inline void encode_key(struct encoder *out, struct key key)
{
    encode_varint(out, key.hi);
    encode_varint(out, key.lo);
}

static inline struct decoder decoder_make(const void *bytes, size_t size)
{
    return (struct decoder){bytes, size > 0 ? (const uint8_t *)bytes + size : bytes, false};
}

static inline size_t decoder_left(const struct decoder *in)
{
    return (size_t)(in->end - in->at);
}

/* True if all the input was read, and no more. */
static inline bool decoder_done(const struct decoder *in)
{
    return !in->failed && in->at == in->end;
}

static inline void decoder_fail(struct decoder *in)
{
    in->failed = true;
    in->at = in->end;
}

/* The next `size` bytes, in place; NULL if there are not that many. */
static inline const uint8_t *decode_bytes(struct decoder *in, uint64_t size)
{
    if (size > decoder_left(in)) {
        decoder_fail(in);
        return NULL;
    }
    const uint8_t *bytes = in->at;
    in->at += size;
    return bytes;
}

static inline void decode_copy(struct decoder *in, void *to, size_t size)
{
    const uint8_t *bytes = decode_bytes(in, size);
    if (bytes)
        memcpy(to, bytes, size);
    else
        memset(to, 0, size);
}

static inline uint64_t decode_fixed(struct decoder *in, size_t size)
{
    uint64_t little = 0;
    decode_copy(in, &little, size);
    return le64toh(little);
}

static inline uint8_t decode_u8(struct decoder *in)
{
    return (uint8_t)decode_fixed(in, 1);
}

static inline uint16_t decode_u16(struct decoder *in)
{
    return (uint16_t)decode_fixed(in, 2);
}

static inline uint32_t decode_u32(struct decoder *in)
{
    return (uint32_t)decode_fixed(in, 4);
}

static inline uint64_t decode_u64(struct decoder *in)
{
    return decode_fixed(in, 8);
}

static inline uint64_t decode_varint(struct decoder *in)
{
    uint64_t value = 0;
    for (uint32_t shift = 0; shift < 64; shift += 7) {
        const uint8_t byte = decode_u8(in);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    decoder_fail(in);
    return 0;
}

/* A varint that must not exceed `limit`. */
static inline uint32_t decode_bounded(struct decoder *in, uint32_t limit)
{
    const uint64_t value = decode_varint(in);
    if (value <= limit)
        return (uint32_t)value;
    decoder_fail(in);
    return 0;
}

static inline struct key decode_key(struct decoder *in)
{
    const uint64_t hi = decode_varint(in);
    return (struct key){hi, decode_varint(in)};
}

#endif
