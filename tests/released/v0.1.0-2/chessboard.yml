%YAML 1.2
---
image_width: 640
image_height: 480
camera_matrix: !!opencv-matrix
   rows: 3
   cols: 3
   dt: d
   data: [ 538.0900009371062, 0., 337.53263361834917, 0.,
       538.0900009371062, 236.28178527328058, 0., 0., 1. ]
distortion_coefficients: !!opencv-matrix
   rows: 5
   cols: 1
   dt: d
   data: [ -0.26794852354285542, 0.037976288575440283,
       0.0023999771566369163, -0.0014965123249328863,
       0.054255507722705688 ]
