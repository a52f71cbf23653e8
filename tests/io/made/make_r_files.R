# Writes the .rds and .rda files beside it: Rscript make_r_files.R
# Made with R 4.2.2, Seurat 4.3.0 and SingleCellExperiment 1.20. Files named *_mocked declare their classes here, after
# those packages' public sources. test_read_r.py knows the formulas for the counts, positions and pictures.
suppressMessages({library(Seurat); library(SingleCellExperiment)})
set.seed(0)

counts_of <- function(spots, genes = 1:24) {
  counts <- outer(genes, spots, function(g, s) (g * s + g %/% 3 + s %/% 7) %% 5)
  dimnames(counts) <- list(paste0("Gene", genes), paste0("spot", spots))
  as(counts, "CsparseMatrix")
}
grid_of <- function(spots) {
  row <- (spots - 1) %% 48 %/% 8
  col <- 2 * ((spots - 1) %% 8) + row %% 2
  data.frame(tissue = 1, row, col, imagerow = 100 + 87 * row, imagecol = 300 + 50 * col, row.names = paste0("spot", spots))
}
picture <- array(0, c(10, 14, 3))
picture[2, 5, 1] <- 1

visium <- function(spots, name) {
  folder <- tempfile(); dir.create(folder)
  png::writePNG(picture, file.path(folder, "tissue_lowres_image.png"))
  write.table(grid_of(spots), file.path(folder, "tissue_positions_list.csv"), sep = ",", col.names = FALSE)
  scales <- '{"spot_diameter_fullres": 65, "fiducial_diameter_fullres": 99, "tissue_hires_scalef": 0.04, "tissue_lowres_scalef": 0.012}'
  writeLines(scales, file.path(folder, "scalefactors_json.json"))
  object <- CreateSeuratObject(counts_of(spots), assay = "Spatial", project = name)
  image <- Read10X_Image(folder)[rev(colnames(object))]
  DefaultAssay(image) <- "Spatial"
  object[[name]] <- image
  object
}

# Two Visium slices after an ordinary analysis, so that the active assay holds corrected counts.
merged <- merge(visium(1:48, "front"), visium(49:96, "back"))
merged <- suppressWarnings(SCTransform(merged, assay = "Spatial", verbose = FALSE))
merged <- FindNeighbors(RunPCA(merged, npcs = 3, approx = FALSE, verbose = FALSE), dims = 1:3, verbose = FALSE)
merged$layer <- factor(rep(c("L2", "L1", NA), 32), levels = c("L2", "L1"))
merged$note <- rep(c("µ-Gefäß", iconv("größer", "UTF-8", "latin1"), NA), 32)
merged$whole <- rep(c(7L, NA), 48)
merged$passed <- rep(c(TRUE, FALSE, NA), 32)
merged$number <- as.character(rep(c(100000L, 12L, NA), 32))
Idents(merged) <- rep(c("a", "b"), each = 48)
merged@misc <- list(
  bytes = as.raw(1:3), space = asNamespace("base"), package = as.environment("package:stats"), model = y ~ x,
  code = compiler::cmpfun(function(x, n = 2) { for (i in 1:n) x <- lapply(x, function(y) y + i); stop("never run") })
)
saveRDS(merged, "seurat4_visium.rds")

# Imaging: centroids, outlines and molecules, with a cropped view of the same cells.
grid <- grid_of(1:48)
centres <- data.frame(x = grid$imagecol, y = grid$imagerow, cell = rownames(grid))
corners <- data.frame(x = rep(centres$x, each = 4) + c(-5, 5, 5, -5), y = rep(centres$y, each = 4) + c(-5, -5, 5, 5), cell = rep(centres$cell, each = 4))
imaging <- CreateSeuratObject(counts_of(1:48), assay = "Xenium")
outlined <- imaging
imaging[["zoom"]] <- CreateFOV(list(centroids = CreateCentroids(centres[1:9, ])), assay = "Xenium", key = "zoom_")
imaging[["fov"]] <- CreateFOV(
  list(segmentation = CreateSegmentation(corners), centroids = CreateCentroids(centres[48:1, ])),
  molecules = data.frame(x = 1:4, y = 1:4, gene = c("Gene1", "Gene2")), assay = "Xenium"
)
save(imaging, file = "seurat4_imaging.rda", compress = "xz")
outlined[["fov"]] <- CreateFOV(list(segmentation = CreateSegmentation(corners)), assay = "Xenium")
saveRDS(outlined, "seurat4_outlines.rds", compress = "bzip2", version = 2)

# A list of objects: Slide-seq beads, and positions in the metadata.
beads <- CreateSeuratObject(counts_of(1:48))
beads[["image"]] <- new("SlideSeq", assay = "RNA", key = "image_", coordinates = data.frame(x = centres$x, y = centres$y, row.names = centres$cell))
saveRDS(list(first = beads, second = RenameCells(beads, "again")), "seurat4_list.rds")
plain <- CreateSeuratObject(counts_of(1:48), meta.data = data.frame(x = centres$x, y = centres$y, row.names = centres$cell))
saveRDS(plain, "seurat4_metadata.rds", compress = FALSE)
save(plain, beads, file = "two_objects.rda")
saveRDS(centres, "data_frame.rds")

# Seurat 3.0 had no slot for images. Positions were often kept as a reduction.
old <- CreateSeuratObject(counts_of(1:48))
old[["spatial"]] <- CreateDimReducObject(cbind(s_1 = setNames(centres$x, centres$cell), s_2 = centres$y), key = "s_", assay = "RNA")
old@assays$RNA@counts <- as.matrix(old@assays$RNA@counts)
attr(old, "images") <- NULL
saveRDS(old, "seurat3_mocked.rds", version = 2)

# Seurat 5: a layer for each slice. Visium's x was the picture's row until Seurat 5.4 marked it as horizontal.
setClass("LogMap", contains = "matrix")
setClass("Assay5", slots = c(layers = "list", cells = "LogMap", features = "LogMap", default = "integer", meta.data = "data.frame"))
setClass("VisiumV2", slots = c(boundaries = "list", assay = "character", image = "array", scale.factors = "ANY"))
setClass("IterableMatrix", slots = c(dir = "character"))
visium2 <- function(spots, axes) {
  centroids <- CreateCentroids(setNames(grid_of(spots)[, axes], c("x", "y")))
  new("VisiumV2", boundaries = list(centroids = centroids), assay = "Spatial", image = picture, scale.factors = scalefactors(65, 99, 0.04, 0.012))
}
unnamed <- function(counts) { dimnames(counts) <- list(NULL, NULL); counts }
logmap <- function(names, ...) new("LogMap", `rownames<-`(cbind(...), names))
odd <- 1:96 %% 2 == 1
five <- CreateSeuratObject(counts_of(1:96), assay = "Spatial")
five@assays$Spatial <- new(
  "Assay5", default = 1L, meta.data = data.frame(row.names = 1:24),
  layers = list(counts.odd = unnamed(counts_of(which(odd))), data = unnamed(log1p(counts_of(1:96))), counts.even = unnamed(counts_of(which(!odd), 2:24))),
  cells = logmap(paste0("spot", 1:96), counts.odd = odd, counts.even = !odd, data = TRUE),
  features = logmap(paste0("Gene", 1:24), counts.odd = TRUE, counts.even = 1:24 > 1, data = TRUE)
)
five@images <- list(front = visium2(1:48, c("imagerow", "imagecol")), back = visium2(49:96, c("imagecol", "imagerow")))
attr(five@images$back, "coords_x_orientation") <- "horizontal"
saveRDS(five, "seurat5_mocked.rds")
five@assays$Spatial@layers$counts.odd <- new("IterableMatrix", dir = "counts")
saveRDS(five, "seurat5_on_disk_mocked.rds")

# SpatialExperiment is a real SingleCellExperiment with two more internal fields.
grid <- grid_of(1:96)
experiment <- SingleCellExperiment(
  list(logcounts = log1p(counts_of(1:96)), counts = as(counts_of(1:96), "TsparseMatrix")),
  colData = DataFrame(sample_id = rep(c("front", "back"), each = 48), batch = Rle(c("a", "b"), c(90, 6))),
  rowData = DataFrame(symbol = paste0("Gene", 1:24))
)
rownames(experiment) <- sprintf("ENSG%011d", 1:24)
single <- experiment[, 1:48]
reducedDim(single, "spatial") <- cbind(grid$imagecol, grid$imagerow)[1:48, ]
rowRanges(single) <- GRanges("chr1", IRanges(1:24, width = 5, names = rownames(single)), symbol = paste0("Gene", 1:24))
saveRDS(single, "single_cell_experiment.rds")
setClass("SpatialExperiment", contains = "SingleCellExperiment")
setClass("LoadedSpatialImage", slots = c(image = "ANY"))
setClass("StoredSpatialImage", slots = c(path = "character"))
colnames(experiment) <- rep(paste0("spot", 1:48), 2)
int_colData(experiment)$spatialCoords <- cbind(pxl_row_in_fullres = grid$imagerow, pxl_col_in_fullres = grid$imagecol)
int_metadata(experiment)$imgData <- DataFrame(
  sample_id = c("front", "back"), image_id = "lowres", scaleFactor = 0.012,
  data = I(list(new("LoadedSpatialImage", image = as.raster(picture)), new("StoredSpatialImage", path = "back.png")))
)
saveRDS(new("SpatialExperiment", experiment), "spatial_experiment_mocked.rds")
