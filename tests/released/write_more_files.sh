#!/usr/bin/env bash
# After write_files.sh, add the formats that the first release did not have.
set -euo pipefail
cd "$1"

small=(--set sensor.width_px=48 --set sensor.height_px=32 --set sensor.fov_deg=10 --set sky.limiting_mag=6)
ccns render flight --out given --pointing 84,-1,30 --masks --noise-free --compress "${small[@]}"
ccns render --out gyro-sequence --frames 2 --sensors 0,4 --format tiff "${small[@]}" \
    --set gyro.enabled=true --set rig_errors.trigger_offset_ms=2
ccns centroid random/frames/s00_f000000.png --out centroids.ecsv
rm ./*/preview.png

ccns run --out angles --duration 30 --workers 1
find angles -type f ! -name '*.tdm' ! -name '*.oem' -delete

ccns render --out field --pointing 84,-1,30 --set sensor.width_px=256 --set sensor.height_px=256 --set sensor.fov_deg=15 \
    --set sensor.aperture_m=0.02 --set sky.limiting_mag=6.5 --no-coco --compress
ccns solve field/frames --fov 15 --out solutions.ecsv
cp -r "$CCNS_REFERENCE_DATA/checkerboard" board
ccns calibrate chessboard board/left0[1-6].jpg --corners 9x6 --out chessboard.json --opencv chessboard.yml
rm -r field/preview.png board chessboard.png
