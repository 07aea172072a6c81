// SPDX-License-Identifier: GPL-2.0
/* Macros, inline functions and calls that take structures by value. shims.rs declares them. */

#include <linux/highmem.h>
#include <linux/lz4.h>
#include <linux/lzo.h>
#include <linux/mm.h>
#include <linux/workqueue.h>
#include <linux/zlib.h>
#include <linux/zstd.h>

#define SHIM(signature) signature; signature
#define ZSTD_PARAMETERS(level, len) ((zstd_parameters[]){ zstd_get_params(level, len) })

/* shims.rs repeats this structure. */
static_assert(sizeof(z_stream) == 12 * sizeof(long));
static_assert(offsetof(z_stream, workspace) == 8 * sizeof(long));

SHIM(size_t compr_lz_workspace_bytes(void))
{
	return MAX(LZO1X_1_MEM_COMPRESS, LZ4_MEM_COMPRESS);
}

SHIM(size_t compr_zstd_workspace_bytes(int level, size_t len))
{
	return zstd_cctx_workspace_bound(&ZSTD_PARAMETERS(level, len)->cParams);
}

SHIM(size_t compr_zstd_compress(zstd_cctx *context, int level, const void *from, size_t len,
				void *into, size_t room))
{
	return zstd_compress_cctx(context, into, room, from, len, ZSTD_PARAMETERS(level, len));
}

SHIM(void compr_invalidate_vmap(void *start, size_t len))
{
	invalidate_kernel_vmap_range(start, len);
}

SHIM(void compr_init_work(struct work_struct *work, work_func_t function))
{
	INIT_WORK(work, function);
}

SHIM(bool compr_queue_work(struct work_struct *work))
{
	return queue_work(system_dfl_wq, work);
}

SHIM(unsigned int compr_online_cpus(void))
{
	return num_online_cpus();
}

SHIM(u64 compr_available_bytes(void))
{
	return (u64)si_mem_available() << PAGE_SHIFT;
}
