// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions, which Rust cannot call. Kbuild runs bindgen on this file. */

#include <linux/blkdev.h>
#include <linux/crc32.h>
#include <linux/highmem.h>
#include <linux/lz4.h>
#include <linux/lzo.h>
#include <linux/part_stat.h>
#include <linux/reboot.h>
#include <linux/sched/mm.h>
#include <linux/xxhash.h>
#include <linux/zlib.h>
#include <linux/zstd.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>

/* The prototype keeps -Wmissing-prototypes quiet. */
#define SHIM(signature) signature; signature
/* bindgen evaluates a constant, but not a macro that has a cast or a sizeof. */
#define CONSTANT static const __maybe_unused

CONSTANT gfp_t PARAID_GFP_NOIO = GFP_NOIO;
CONSTANT blk_opf_t PARAID_OP_MASK = REQ_OP_MASK;
CONSTANT blk_mode_t PARAID_OPEN_MODE = BLK_OPEN_READ | BLK_OPEN_WRITE | BLK_OPEN_EXCL;
CONSTANT blk_features_t PARAID_FEATURES = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA | BLK_FEAT_IO_STAT;
CONSTANT size_t PARAID_LZ_WORKSPACE_BYTES = MAX(LZO1X_1_MEM_COMPRESS, LZ4_MEM_COMPRESS);
CONSTANT size_t PARAID_SENSE_BYTES = SCSI_SENSE_BUFFERSIZE;

SHIM(unsigned int paraid_online_cpus(void))
{
	return num_online_cpus();
}

SHIM(u64 paraid_xxh64(const void *bytes, size_t len))
{
	return xxh64(bytes, len, 0);
}

SHIM(void paraid_invalidate_vmap(void *start, size_t len))
{
	invalidate_kernel_vmap_range(start, len);
}

SHIM(u32 paraid_enter_noio(void))
{
	return memalloc_noio_save();
}

SHIM(void paraid_leave_noio(u32 flags))
{
	memalloc_noio_restore(flags);
}

SHIM(void paraid_yield(void))
{
	cond_resched();
}

SHIM(u32 paraid_current_process(char *name))
{
	strscpy_pad(name, current->group_leader->comm, TASK_COMM_LEN);
	return task_tgid_nr(current);
}

SHIM(void paraid_bio_advance(struct bio *bio, struct bvec_iter *iter, u32 bytes))
{
	bio_advance_iter(bio, iter, bytes);
}

SHIM(struct bio_vec paraid_bio_segment(struct bio *bio, struct bvec_iter *iter))
{
	return bio_iter_iovec(bio, *iter);
}

SHIM(void paraid_copy_from(struct bio_vec *vec, void *to))
{
	memcpy_from_bvec(to, vec);
}

SHIM(void paraid_copy_to(struct bio_vec *vec, const void *from))
{
	memcpy_to_bvec(vec, from);
}

SHIM(u64 paraid_bdev_bytes(struct block_device *bdev))
{
	return bdev_nr_bytes(bdev);
}

SHIM(u32 paraid_bdev_block_bytes(struct block_device *bdev))
{
	return bdev_logical_block_size(bdev);
}

SHIM(u32 paraid_bdev_optimal_bytes(struct block_device *bdev))
{
	return bdev_io_opt(bdev);
}

SHIM(u32 paraid_bdev_minimum_bytes(struct block_device *bdev))
{
	return bdev_io_min(bdev);
}

SHIM(bool paraid_bdev_is_zoned(struct block_device *bdev))
{
	return bdev_is_zoned(bdev);
}

SHIM(bool paraid_bdev_is_read_only(struct block_device *bdev))
{
	return bdev_read_only(bdev);
}

SHIM(bool paraid_bdev_has_write_cache(struct block_device *bdev))
{
	return bdev_write_cache(bdev);
}

SHIM(bool paraid_bdev_rotates(struct block_device *bdev))
{
	return bdev_limits(bdev)->features & BLK_FEAT_ROTATIONAL;
}

SHIM(u64 paraid_bdev_busy_jiffies(struct block_device *bdev))
{
	return part_stat_read(bdev, io_ticks);
}

SHIM(bool paraid_bdev_is_scsi(struct block_device *bdev))
{
	return !bdev_is_partition(bdev) &&
	       disk_to_dev(bdev->bd_disk)->parent &&
	       scsi_is_sdev_device(disk_to_dev(bdev->bd_disk)->parent);
}

SHIM(u64 paraid_bdev_waited_ms(struct block_device *bdev))
{
	return div_u64(part_stat_read_accum(bdev, nsecs), NSEC_PER_MSEC);
}

#define sdev(bdev) to_scsi_device(disk_to_dev((bdev)->bd_disk)->parent)

SHIM(int paraid_scsi_command(struct block_device *bdev, const void *cdb,
			     void *reply, u32 len, void *sense))
{
	return scsi_execute_cmd(sdev(bdev), cdb, REQ_OP_DRV_IN, reply, len, 60 * HZ, 1,
				&(struct scsi_exec_args){ .sense = sense,
							  .sense_len = SCSI_SENSE_BUFFERSIZE });
}

SHIM(bool paraid_scsi_is_online(struct block_device *bdev))
{
	return scsi_device_online(sdev(bdev));
}

SHIM(bool paraid_scsi_is_ata(struct block_device *bdev))
{
	return sdev(bdev)->is_ata;
}

SHIM(u32 paraid_disk_openers(struct gendisk *disk))
{
	return disk_openers(disk);
}
