/* A blocking gRPC client, for one call at a time, on HTTP/2 without TLS. */
#ifndef BENCH_COMMIT_GRPC_H
#define BENCH_COMMIT_GRPC_H

#include "base/buffer.h"
#include "base/codec.h"

struct grpc;

/* `address` is IPV4:PORT, and must outlive the client. Exits if nothing listens there. */
struct grpc *grpc_open(const char *address);
void grpc_close(struct grpc *grpc);

/* The reply lasts until the next call. -ECONNRESET: the server is gone. -EIO: it gave an error. */
int grpc_call(struct grpc *grpc, const char *method, const struct buffer *request,
              struct decoder *reply);

#endif
