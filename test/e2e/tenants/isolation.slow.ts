import t from 'tap'
import { TestCluster } from '#test/cluster'
import { isRoot } from '#test/processes'
import { Scene } from './fixture.ts'
import * as machine from './machine.ts'
import * as ports from './ports.ts'

if (!isRoot) throw new Error('Run this as root: only then has each partition a user of its own.')
const cluster = await TestCluster.create(t)
const commandLines = machine.watchCommandLines(t, cluster)
const scene = await Scene.create(t, cluster)

t.test('no secret stands in a command line', (t) => machine.checkCommandLines(t, scene, commandLines))
t.test("a partition's user reaches only its own files", (t) => machine.checkFiles(t, scene))
t.test('and only its own sockets', (t) => machine.checkSockets(t, scene))
t.test('and only its own processes', (t) => machine.checkEnvironments(t, scene))
t.test('the cluster listens only where it is known to', (t) => machine.checkListeners(t, scene))
t.test("the master's four doors", (t) => ports.checkMaster(t, scene))
t.test("the cluster's CA", (t) => ports.checkClusterCa(t, scene))
t.test("the frontend's CA", (t) => ports.checkFrontendCa(t, scene))
t.test('KeDiFa', (t) => ports.checkKedifa(t, scene))
t.test("the router's ports, the cache and the logs", (t) => ports.checkFrontendNode(t, scene))
t.test("the database's port", (t) => ports.checkDatabase(t, scene))
t.test('the export, the PBS, the import and their rsync modules', (t) => ports.checkResilientTree(t, scene))
t.test("the metrics of the agent and of the tree's members", (t) => ports.checkMetrics(t, scene))
t.test("the standby's takeover URL", (t) => ports.checkTakeover(t, scene))
