#include "bench/commit/grpc.h"

#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <nghttp2/nghttp2.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/common/program.h"

/* Before each message: a flag for compression, and the length in big-endian order. */
#define PREFIX_BYTES 5

struct grpc {
    const char *address;
    int fd;
    nghttp2_session *session;
    struct buffer request, output, reply;
    struct decoder unsent; /* of the request */
    bool finished, succeeded;
};

static void append(struct buffer *buffer, const void *bytes, size_t size)
{
    if (buffer_append(buffer, bytes, size) < 0)
        errx(EXIT_FAILURE, "cannot hold a gRPC message");
}

static ssize_t give_request(nghttp2_session *session, int32_t stream, uint8_t *bytes, size_t room,
                            uint32_t *flags, nghttp2_data_source *source, void *context)
{
    struct grpc *grpc = context;
    const size_t size = (size_t)min_u64(room, decoder_left(&grpc->unsent));

    (void)session, (void)stream, (void)source;
    decode_copy(&grpc->unsent, bytes, size);
    if (decoder_left(&grpc->unsent) == 0)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    return (ssize_t)size;
}

static int take_reply(nghttp2_session *session, uint8_t flags, int32_t stream, const uint8_t *bytes,
                      size_t size, void *context)
{
    (void)session, (void)flags, (void)stream;
    append(&((struct grpc *)context)->reply, bytes, size);
    return 0;
}

static int take_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                       size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                       void *context)
{
    (void)session, (void)frame, (void)name_size, (void)value_size, (void)flags;
    if (strcmp((const char *)name, "grpc-status") == 0)
        ((struct grpc *)context)->succeeded = strcmp((const char *)value, "0") == 0;
    return 0;
}

static int take_close(nghttp2_session *session, int32_t stream, uint32_t error, void *context)
{
    (void)session, (void)stream, (void)error;
    ((struct grpc *)context)->finished = true;
    return 0;
}

static int dial(const char *address)
{
    struct sockaddr_in name = {.sin_family = AF_INET};
    char host[INET_ADDRSTRLEN] = "";
    int port_at = 0;

    if (sscanf(address, "%15[0-9.]:%n", host, &port_at) != 1 || port_at == 0 ||
        inet_pton(AF_INET, host, &name.sin_addr) != 1)
        errx(PROGRAM_EXIT_USAGE, "'%s' is not an address; write IPV4:PORT", address);
    name.sin_port = htons((uint16_t)strtoul(address + port_at, NULL, 10));

    const int fd = program_require(socket(AF_INET, SOCK_STREAM, 0), "connect to", address);

    program_require(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)), "connect to",
                    address);
    program_require(connect(fd, (struct sockaddr *)&name, sizeof(name)), "connect to", address);
    return fd;
}

struct grpc *grpc_open(const char *address)
{
    struct grpc *grpc = program_allocate(1, sizeof(*grpc));
    nghttp2_session_callbacks *callbacks;

    grpc->address = address;
    grpc->fd = dial(address);
    if (nghttp2_session_callbacks_new(&callbacks) != 0)
        errx(EXIT_FAILURE, "cannot start HTTP/2");
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, take_reply);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, take_header);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, take_close);
    if (nghttp2_session_client_new(&grpc->session, callbacks, grpc) != 0 ||
        nghttp2_submit_settings(grpc->session, NGHTTP2_FLAG_NONE, NULL, 0) != 0)
        errx(EXIT_FAILURE, "cannot start HTTP/2");
    nghttp2_session_callbacks_del(callbacks);
    return grpc;
}

void grpc_close(struct grpc *grpc)
{
    nghttp2_session_del(grpc->session);
    close(grpc->fd);
    buffer_free(&grpc->request);
    buffer_free(&grpc->output);
    buffer_free(&grpc->reply);
    free(grpc);
}

/* Sends all the frames that are due in one write, and then reads once. */
static bool exchange(struct grpc *grpc)
{
    struct buffer *output = &grpc->output;
    const uint8_t *frames;
    uint8_t input[16 * KIB];
    ssize_t size;

    for (output->size = 0; (size = nghttp2_session_mem_send(grpc->session, &frames)) > 0;)
        append(output, frames, (size_t)size);
    if (size < 0 || (output->size > 0 && send(grpc->fd, output->bytes, output->size,
                                              MSG_NOSIGNAL) != (ssize_t)output->size))
        return false;
    size = read(grpc->fd, input, sizeof(input));
    return size > 0 && nghttp2_session_mem_recv(grpc->session, input, (size_t)size) == size;
}

static nghttp2_nv header(const char *name, const char *value)
{
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0};
}

int grpc_call(struct grpc *grpc, const char *method, const struct buffer *request,
              struct decoder *reply)
{
    const nghttp2_nv headers[] = {
        header(":method", "POST"),
        header(":scheme", "http"),
        header(":path", method),
        header(":authority", grpc->address),
        header("content-type", "application/grpc"),
        header("te", "trailers"),
    };
    const nghttp2_data_provider body = {.read_callback = give_request};

    grpc->request.size = grpc->reply.size = 0;
    grpc->finished = grpc->succeeded = false;
    append(&grpc->request, "", 1);
    append(&grpc->request, &(uint32_t){htonl((uint32_t)request->size)}, sizeof(uint32_t));
    append(&grpc->request, request->bytes, request->size);
    grpc->unsent = decoder_make(grpc->request.bytes, grpc->request.size);
    if (nghttp2_submit_request(grpc->session, NULL, headers, ARRAY_COUNT(headers), &body, NULL) < 0)
        return -ECONNRESET;
    while (!grpc->finished) {
        if (!exchange(grpc))
            return -ECONNRESET;
    }
    *reply = decoder_make(grpc->reply.bytes, grpc->reply.size);
    return grpc->succeeded && decode_bytes(reply, PREFIX_BYTES) ? 0 : -EIO;
}
