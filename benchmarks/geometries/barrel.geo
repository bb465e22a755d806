// An extruder's barrel with a flange at its feed end, and three band heaters. Lengths in metres.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.0075];
e = 1e-5;
Cylinder(1) = {0, 0, 0, 0.02, 0, 0, 0.055};
For i In {0:2}
  Cylinder(2 + i) = {0.02 + 0.09 * i, 0, 0, 0.09, 0, 0, 0.04};
EndFor
Cylinder(5) = {0, 0, 0, 0.29, 0, 0, 0.016};
BooleanDifference{Volume{1:4}; Delete;}{Volume{5}; Delete;}
BooleanFragments{Volume{:}; Delete;}{}

Physical Volume("steel", 1) = Volume{:};
bore() = Surface In BoundingBox{-e, -0.017, -0.017, 0.3, 0.017, 0.017};
skin() = Abs(CombinedBoundary{Volume{:};});
For i In {0:2}
  zone() = Surface In BoundingBox{0.02 + 0.09 * i - e, -0.041, -0.041, 0.11 + 0.09 * i + e, 0.041, 0.041};
  inner() = zone();
  inner() -= skin();
  zone() -= {inner(), bore()};
  Physical Surface(11 + i) = zone();
EndFor
Physical Surface("bore", 21) = bore();
Physical Surface("cooled face", 23) = Surface In BoundingBox{-e, -0.06, -0.06, e, 0.06, 0.06};
Mesh.MeshSizeMax = size;
