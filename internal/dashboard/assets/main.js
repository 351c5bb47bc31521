import { search, startInspect } from "./inspect.js";
import { startOverview } from "./overview.js";
import { startPurge } from "./purge.js";

startOverview();
startInspect();
startPurge(search);
